def solvers() -> None:
    """List the solvers, transforms and shrinkage rules."""
    from recon_server.cs import SOLVERS
    from recon_server.cs.shrinkage import SHRINKAGES
    from recon_server.cs.transforms import TRANSFORMS

    headings = ("Solvers (--set solver=NAME) [their own keys]", "For 1-D signals, through recon_server.cs")
    for signals_only, heading in enumerate(headings):
        print(heading)
        for name, solver in SOLVERS.items():
            if solver.signals_only == signals_only:
                keys = f" [{', '.join(solver.keys)}]" if solver.keys else ""
                print(f"  {name:<13}{solver.summary}{keys}")
        print()
    print(f"Transforms (--set transform=NAME)\n  {', '.join(TRANSFORMS)}")
    print(f"\nShrinkage (--set shrinkage=NAME)\n  {', '.join(SHRINKAGES)}")
