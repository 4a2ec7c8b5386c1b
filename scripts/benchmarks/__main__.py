import click

from benchmarks import ingest, paper, scale, speed

if __name__ == "__main__":
    commands = [speed.speed, scale.scale, ingest.ingest, paper.paper]
    click.Group("benchmark", commands)(prog_name="scripts/benchmark")
