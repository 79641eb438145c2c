from emdsl.cli import main

main()
