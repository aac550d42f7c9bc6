from recon_server.cli.main import main

main()
