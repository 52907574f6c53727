from jaxpipe.cli.main import main

main(prog_name="jaxpipe")
