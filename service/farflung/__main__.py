from farflung.cli import main

main()
