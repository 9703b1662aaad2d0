"""The same studies on the CPU and on a GPU, once compiled."""

from collections.abc import Iterator

from measuring import Figure, require_agreement, study

# Each with its replicates on the CPU. The GPU runs more, so that it too takes some seconds.
_STUDIES = {
    "Weibull MLE": (4_000_000, {}),
    "Lognormal MLE": (1_000_000, {"truth": "lognormal(0,1)"}),
    "`calibrated` limits": (256, {"estimators": {"interval": "calibrated"}}),
    "`quadrature`": (50_000, {"estimators": "quadrature"}),
    "`nuts`": (128, {"estimators": "nuts"}),
}
_TIMES_AS_MANY = 32


def figures(device: str = "gpu") -> Iterator[Figure]:
    for name, (replicates, changes) in _STUDIES.items():
        on_the_card = study(replicates * _TIMES_AS_MANY, ["--device", device], **changes)
        on_the_cpu = study(replicates, ["--device", "cpu"], **changes)
        ours, theirs = on_the_card.rows[0], on_the_cpu.rows[0]
        require_agreement(f"{name} on the CPU", ours["mean"], theirs["mean"], 4 * theirs["bias_mcse"])
        single = study(replicates * _TIMES_AS_MANY, ["--device", device, "--precision", "float32"], **changes)
        yield Figure(f"{name}: replicates a second on the GPU", on_the_card.rate)
        yield Figure(f"{name}: times the CPU's rate", on_the_card.rate / on_the_cpu.rate)
        yield Figure(f"{name}, in float32: times the CPU's rate in float64", single.rate / on_the_cpu.rate)
        yield Figure(f"{name}: seconds of compiling for the GPU", on_the_card.compiling)
