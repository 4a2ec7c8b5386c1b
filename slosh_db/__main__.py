from slosh_db.cli import main

main(prog_name="slosh")
