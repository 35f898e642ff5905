"""`ddvms check`: what the owner of a GPU runs first."""

import typer

from ddvms_jax.cli.shared import Quiet, print_rows


def check(quiet: Quiet = False) -> None:
    """Do the main job on the default device and on the CPU, and compare results and times."""
    import jax

    from ddvms_jax import progress
    from ddvms_jax.cases import check as jobs
    from ddvms_jax.formats.describe import environment

    versions = ", ".join(f"{name} {value}" for name, value in environment())
    if plugins := ", ".join(jobs.find_idle_plugins()):
        print(
            f"{plugins} is installed, but JAX found no accelerator, so everything would run on the "
            "CPU. Check the driver, and that it suits the plugin's version of CUDA. To use the CPU "
            "on purpose, set JAX_PLATFORMS=cpu."
        )
        print(f"\nFor a bug report: check FAILED ({plugins} did not load); {versions}")
        raise typer.Exit(1)
    if jax.default_backend() == "cpu":
        print("No accelerator is in use, so this only compares the CPU with itself.")
    with progress.quiet(quiet), progress.progress_bar("Checking", 2) as advance:
        device = jobs.run_jobs()
        advance(1)
        cpu = jobs.on_the_cpu()
    apart = jobs.differences(device, cpu)
    agree = {name: apart[name] <= tolerance for name, tolerance in jobs.TOLERANCES.items()}
    print(f"Device: {device.device}. Reference: {cpu.device}.")
    rows = [["job", "device, s (first, again)", "CPU, s", "difference", ""]]
    for name, difference in apart.items():
        times = ["{:.2f}, {:.2f}".format(*outcome.seconds[name]) for outcome in (device, cpu)]
        rows.append([name, *times, f"{difference:.1e}", "ok" if agree[name] else "DIFFERS"])
    print_rows(rows)
    verdict = "ok" if all(agree.values()) else "FAILED"
    figures = " ".join(f"{difference:.0e}" for difference in apart.values())
    print(f"\nFor a bug report: check {verdict} ({figures}); {device.device}; {versions}")
    if verdict != "ok":
        raise typer.Exit(1)
