from pff.cli import main

main()
