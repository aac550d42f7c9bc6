def solvers() -> None:
    """List the solvers, transforms and shrinkage rules."""
    from recon_server.cs import SOLVERS
    from recon_server.cs.shrinkage import SHRINKAGES
    from recon_server.cs.transforms import TRANSFORMS

    print("Solvers (--set solver=NAME)")
    for name, solver in SOLVERS.items():
        print(f"  {name:<13}{solver.summary}")
    print(f"\nTransforms (--set transform=NAME)\n  {', '.join(TRANSFORMS)}")
    print(f"\nShrinkage (--set shrinkage=NAME)\n  {', '.join(SHRINKAGES)}")
