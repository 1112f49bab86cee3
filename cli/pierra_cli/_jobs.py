"""The commands that talk to a service."""

import argparse
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pierra import InputError
from pierra._loading.programs import Loaded
from pierra.formats._source import Source
from pierra_cli._exit import Exit
from pierra_cli._inputs import add_problem_options, add_solve_options, load_problem, solve_options
from pierra_cli._numbers import count, number
from pierra_cli._report import add_report_options, as_json, check_destinations, deliver
from pierra_cli._terminal import ProgressLine, duration, remark, safe, say, table

if TYPE_CHECKING:
    from pierra_client import Client, Job, JobInfo

_FILE_OPTIONS = ("token_file", "tls_ca", "tls_cert", "tls_key")


def register(subparsers: Any) -> None:
    def command(name: str, run: Callable[..., Exit], text: str, **more: Any) -> Any:
        description = text[0].upper() + text[1:] + "."
        parser = subparsers.add_parser(name, help=text, description=description, **more)
        parser.set_defaults(run=lambda args: _connected(run, args))
        _add_connection_options(parser)
        return parser

    text = "send a problem to a service and wait for its result"
    parser = command("submit", _submit, text, usage="%(prog)s FILE [options]")
    parser.add_argument("--detach", action="store_true", help="print the job's id and do not wait")
    parser.add_argument("--name", help="a label for the job (default: the file's name)")
    parser.add_argument("--priority", type=count, default=0, metavar="N", help="from -10 to 10")
    parser.add_argument("--request-id", metavar="ID", help="a repeat with this id makes no new job")
    add_report_options(parser)
    add_solve_options(parser)
    add_problem_options(parser)

    parser = command("jobs", _list, "list the jobs, newest first")
    parser.add_argument("--state", help="only: queued, running, done, failed or cancelled")
    parser.add_argument("--limit", type=count, default=50, metavar="N", help="(default: 50)")
    parser.add_argument("--json", action="store_true", help="print them as JSON")

    parser = command("watch", _watch, "follow a job to its end and show its result")
    parser.add_argument("job", metavar="JOB")
    add_report_options(parser)

    parser = command("result", _result, "show the result of a job that has ended")
    parser.add_argument("job", metavar="JOB")
    parser.add_argument(
        "--timeout", type=number, default=0.0, metavar="SECONDS", help="wait this long for its end"
    )
    add_report_options(parser)

    command("cancel", _cancel, "stop jobs").add_argument("jobs", nargs="+", metavar="JOB")
    parser = command("delete", _delete, "remove jobs that have ended")
    parser.add_argument("jobs", nargs="+", metavar="JOB")

    parser = command("status", _status, "show a service's health and load")
    parser.add_argument("--json", action="store_true", help="print them as JSON")


def _add_connection_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the service").add_argument
    add("--address", metavar="HOST:PORT", help="(default: PIERRA_ADDRESS, or localhost:50051)")
    # A token on the command line would show in every user's list of processes.
    add("--token-file", metavar="FILE", help="holds the token (default: the token in PIERRA_TOKEN)")
    add("--tls", action="store_true", help="use TLS, with the system's root certificates")
    add("--tls-ca", metavar="PEM", help="use TLS, with this root certificate")
    add("--tls-cert", metavar="PEM", help="this client's certificate, for mutual TLS")
    add("--tls-key", metavar="PEM", help="its key")


def _connected(run: Callable[..., Exit], args: argparse.Namespace) -> Exit:
    from pierra_client import AccessDeniedError, Client, JobNotFoundError

    token = None if args.token_file is None else _read_token(Source(args.token_file))
    certificates = {name: getattr(args, name) for name in _FILE_OPTIONS[1:]}
    with Client(args.address, token=token, tls=args.tls, **certificates) as client:
        try:
            return run(client, args)
        except JobNotFoundError as error:
            raise InputError(str(error)) from None
        except AccessDeniedError as error:
            raise InputError(f"{error} It comes from --token-file or PIERRA_TOKEN.") from None


def _read_token(source: Source) -> str:
    words = source.text.split()
    if len(words) != 1:
        raise source.error("it must hold one token and nothing else, not even the caller's name")
    return words[0]


def _submit(client: "Client", args: argparse.Namespace) -> Exit:
    if args.detach and (args.output or args.plot):
        raise InputError("with --detach, give --output and --plot to 'pierra result' instead")
    check_destinations(args)
    options = solve_options(args)
    loaded = load_problem(args)
    job = client.submit(
        loaded.problem,
        workers=args.workers,
        name=args.name or safe(Path(args.file or args.model).name)[:100],
        priority=args.priority,
        request_id=args.request_id,
        **options,
    )
    if args.detach:
        say(as_json({"id": job.id}) if args.json else job.id)
        return Exit.SOLVED
    return _follow(job, args, loaded)


def _watch(client: "Client", args: argparse.Namespace) -> Exit:
    check_destinations(args)
    return _follow(client.job(args.job), args)


def _follow(job: "Job", args: argparse.Namespace, loaded: Loaded | None = None) -> Exit:
    try:
        if loaded is not None:
            remark(f"Submitted job {job.id}.")
        with ProgressLine(quiet=args.quiet) as line:
            if line.live:
                line.show("waiting for the first round")
                for progress in job.watch():
                    line(progress)
            result = job.result()
    except KeyboardInterrupt:
        remark(f"Job {job.id} goes on at the service.")
        remark(f"  To reattach:  {_command_line('watch', job, args)}")
        remark(f"  To cancel:    {_command_line('cancel', job, args)}")
        return Exit.NO_VERDICT
    return deliver(result, args, loaded)


def _command_line(command: str, job: "Job", args: argparse.Namespace) -> str:
    words = ["pierra", command, job.id] + ["--tls"] * args.tls
    for name in ("address", *_FILE_OPTIONS, *(("output", "plot") if command == "watch" else ())):
        if (value := getattr(args, name)) is not None:
            words += ["--" + name.replace("_", "-"), value]
    return shlex.join(words)


def _result(client: "Client", args: argparse.Namespace) -> Exit:
    check_destinations(args)
    job = client.job(args.job)
    try:
        result = job.result(args.timeout)
    except TimeoutError:
        remark(f"Job {job.id} has not ended. To wait for it: {_command_line('watch', job, args)}")
        return Exit.NO_VERDICT
    return deliver(result, args)


def _list(client: "Client", args: argparse.Namespace) -> Exit:
    jobs = client.jobs(args.state, args.limit)
    if args.json:
        print(as_json(jobs))
    elif jobs:
        header = ("job", "state", "status", "submitted", "rounds", "time", "owner", "name")
        say(*table([header, *map(_row, jobs)], "<<<<>><"))
    else:
        remark("There are no jobs.")
    return Exit.SOLVED


def _row(job: "JobInfo") -> tuple[str, ...]:
    return (
        job.id,
        job.state,
        job.status or "",
        f"{job.submitted.astimezone():%Y-%m-%d %H:%M}",
        f"{job.progress.round:,}" if job.progress else "",
        duration(job.progress.seconds) if job.progress else "",
        job.owner,
        job.name,
    )


def _cancel(client: "Client", args: argparse.Namespace) -> Exit:
    def cancel(job: "Job") -> str:
        state = job.cancel().state
        return "is cancelled" if state == "cancelled" else f"had ended: {state}"

    return _for_each_job(client, args.jobs, cancel)


def _delete(client: "Client", args: argparse.Namespace) -> Exit:
    def delete(job: "Job") -> str:
        job.delete()
        return "is deleted"

    return _for_each_job(client, args.jobs, delete)


def _for_each_job(client: "Client", job_ids: list[str], act: Callable[["Job"], str]) -> Exit:
    """Act on every job, going on after an id that fails."""
    from pierra_client import JobNotFoundError

    code = Exit.SOLVED
    for job_id in job_ids:
        try:
            say(f"Job {job_id} {act(client.job(job_id))}.")
        except (InputError, JobNotFoundError) as error:
            remark(f"pierra: {error}")
            code = Exit.BAD_INPUT
    return code


def _status(client: "Client", args: argparse.Namespace) -> Exit:
    status = client.status()
    if args.json:
        print(as_json(status))
    else:
        rows = [
            ("health", "healthy" if status.healthy else "unhealthy"),
            ("version", status.version),
            ("up for", duration(status.uptime)),
            ("workers", f"{status.busy_workers} of {status.workers} busy"),
            ("jobs", f"{status.running_jobs} running, {status.queued_jobs} queued"),
            ("free disk", f"{status.free_disk_bytes / 2**30:,.1f} GiB"),
        ]
        for node in status.nodes:
            load = f"{node.workers} worker(s)" if node.alive else "lost"
            rows.append(("node", f"{node.address}: {load}"))
        say(*table(rows, "<"))
    return Exit.SOLVED if status.healthy else Exit.FAILURE
