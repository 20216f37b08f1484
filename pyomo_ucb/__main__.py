from pyomo_ucb.cli.main import command

command()
