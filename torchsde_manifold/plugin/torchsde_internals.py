"""Every private name of torchsde that the package uses, and the check that they are there."""

import inspect
from importlib import import_module
from typing import Any

import torchsde

SUPPORTED_VERSIONS = ("0.2.5", "0.2.6")
_CONTRACT = ["sde", "y0", "ts", "bm", "method", "adaptive", "options", "names", "logqp"]


def _unsupported(detail: str) -> ImportError:
    return ImportError(
        f"torchsde_manifold adapts the internals of torchsde {' and '.join(SUPPORTED_VERSIONS)}, "
        f"but {detail}. Run `pip install 'torchsde=={SUPPORTED_VERSIONS[-1]}'`."
    )


if (_version := getattr(torchsde, "__version__", "unknown")) not in SUPPORTED_VERSIONS:
    raise _unsupported(f"version {_version} is installed")

try:
    sdeint_module: Any = import_module("torchsde._core.sdeint")
    adjoint_module: Any = import_module("torchsde._core.adjoint")
    methods_module: Any = import_module("torchsde._core.methods")
    BaseSDESolver: Any = import_module("torchsde._core.base_solver").BaseSDESolver
    ForwardSDE: Any = import_module("torchsde._core.base_sde").ForwardSDE
    if list(inspect.signature(sdeint_module.check_contract).parameters) != _CONTRACT:
        raise AttributeError("check_contract has other arguments")
    _ = adjoint_module._SdeintAdjointMethod, adjoint_module._select_default_adjoint_method
except (ImportError, AttributeError) as error:
    raise _unsupported(f"the installed one differs ({error})") from error


def unwrap(sde: Any) -> Any:
    """The user's SDE, or a renamed view of it that shows its constraint."""
    sde = sde._base_sde if isinstance(sde, ForwardSDE) else sde
    inner = getattr(sde, "_base_sde", None)
    if type(sde).__name__ == "RenameMethodsSDE" and hasattr(inner, "constraint"):
        sde.constraint = inner.constraint  # type: ignore[union-attr]
    return sde
