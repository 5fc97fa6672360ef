"""Runs the benchmarks and prints Markdown tables. The peers need the `benchmark` extra and gcc."""

import argparse

import bodies
import devices
import metrics
import neural
import scaling
import schemes
import speed
import startup
import studies
import torch

SECTIONS = {
    section.__name__: section
    for section in (
        speed.throughput,
        speed.batches,
        speed.training,
        startup.first_calls,
        startup.automatic,
        speed.error_against_time,
        scaling.constraints,
        scaling.steps,
        scaling.ensembles,
        studies.studies,
        schemes.second_order,
        schemes.rules,
        schemes.biases,
        neural.neural,
        neural.neural_diffrax,
        bodies.spins,
        bodies.charges_and_frames,
        bodies.chains,
        bodies.complex_states,
        bodies.growth,
        metrics.metrics,
        devices.gpu_kernels,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - SECTIONS.keys():
        parser.error(f"no section {sorted(unknown)}")
    print(f"torch {torch.__version__}, {arguments.device}, {torch.get_num_threads()} threads")
    torch.manual_seed(0)
    for name in arguments.sections or SECTIONS:
        SECTIONS[name](arguments.device)
