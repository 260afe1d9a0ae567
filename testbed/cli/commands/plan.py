"""Build or flex: cost the works that a feeder needs over the years, with and without flexible limits."""

from argparse import ArgumentParser, Namespace

from testbed.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_scenario(parser)
    options.add_out(parser)
    options.add_jobs(parser)


def run(arguments: Namespace) -> None:
    scenario, folder = options.scenario_of(arguments), options.output_folder(arguments, "-plan")
    with options.progress_bar() as progress:
        from testbed.studies.plan.study import plan

        findings = plan(scenario, jobs=arguments.jobs, scheduler=arguments.scheduler, progress=progress)
        findings.save(folder)
    options.print_findings(findings, folder)
