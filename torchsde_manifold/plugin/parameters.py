"""The tensors to which `sdeint_adjoint` gives gradients."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from torch import Tensor, nn

from ..engine.job import Job
from ..engine.running.snapshot import modules_of
from ..errors import warn


def adjoint_parameters(job: Job, given: Any) -> list[Tensor]:
    """Those of `given` that need a gradient. By default, those of the SDE and its constraint."""
    listed = [*_tensors_in(modules_of(job.system.equation.sde) if given is None else given)]
    parameters = [*{id(x): x for x in listed if x.requires_grad}.values()]
    spent = isinstance(given, Iterator) and not listed
    views = [x._base for x in parameters if x._base is not None]
    detached = given is not None and listed and not parameters
    if (given is None or spent or views or detached) and (missed := job.learnables(parameters)):
        if given is None:
            warn(
                f"The equation uses {len(missed)} tensors that require gradients but are "
                "not parameters of the SDE, and sdeint_adjoint gives them none. Register "
                "them on the module, or list what you want in `adjoint_params`."
            )
        elif spent:
            warn(
                "`adjoint_params` is an empty iterator, perhaps used up by an earlier call, so no "
                "parameter gets a gradient. Pass `list(module.parameters())`."
            )
        elif _storages(missed) & _storages(listed):
            warn(
                "`adjoint_params` holds a slice, view or `.data` of a tensor that the equation "
                "uses, and such a one gets no gradient. List the tensor itself."
            )
    return parameters


def _storages(tensors: Iterable[Tensor]) -> set[int]:
    return {x.untyped_storage().data_ptr() for x in tensors if not x.is_sparse}


def _tensors_in(given: Any) -> Iterator[Tensor]:
    """From a tensor, a module, `named_parameters()`, an optimiser's groups, or any nest of them."""
    if isinstance(given, Tensor):
        yield given
    elif isinstance(given, nn.Module):
        yield from given.parameters()
    elif isinstance(given, Mapping):
        yield from _tensors_in(given.get("params", given.values()))
    elif isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], str):
        yield from _tensors_in(given[1])
    elif isinstance(given, Iterable) and not isinstance(given, str):
        for item in given:
            yield from _tensors_in(item)
    elif given is not None:  # As the bias of a layer that has none.
        raise TypeError(
            f"`adjoint_params` must hold tensors or modules, but holds a {type(given).__name__}. "
            "Pass `list(module.parameters())`."
        )
