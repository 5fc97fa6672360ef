"""A use of every operator that the compiler accepts, from which programs are composed.

Each takes two tensors `a` and `b` of shape (batch, n) and a learnable vector `w` of shape (n,).
It returns any tensor whose first axis is the batch. It should leave its arguments as they are,
without shifting them into a safe range, so that awkward values reach the operator.
"""

import math

import torch
from torch.nn import functional as F


def unary(module, names):
    return {name: lambda a, b, w, name=name: getattr(module, name)(a) for name in names.split()}


def binary(module, names):
    """Each with a tensor for each path, and with one that all paths share."""
    return {
        name: lambda a, b, w, name=name: joined(
            getattr(module, name)(a, b), getattr(module, name)(w, a)
        )
        for name in names.split()
    }


def along_rows(names):
    return {
        name: lambda a, b, w, name=name: joined(getattr(torch, name)(a, dim=1))
        for name in names.split()
    }


def joined(*values):
    """Tensors, or tuples of them, side by side in the dtype that they promote to."""
    flat = [x for value in values for x in (value if isinstance(value, tuple) else [value])]
    return torch.cat([x.reshape(len(x), -1) for x in flat], 1)


def square(a, b):
    """A 3 × 3 matrix for each path."""
    return torch.stack([a[:, :3], b[:, :3], a[:, -3:] * b[:, -3:]], 1)


def definite(a, b):
    return square(a, b).tanh() @ square(a, b).tanh().mT + torch.eye(3, dtype=a.dtype)


def determinants(x):
    x = x.to(torch.get_default_dtype())  # torch's own gradient fails in a narrower type.
    return joined(torch.det(x), x[:, 1:, 1:].det())


def weights(w):
    return torch.outer(w, w.flip(0)) + w


def whole(a):
    return (a > 0).long() * 3 - (a < -0.5).long() * 2


def repeating_pads(a, mode):
    line = a[:, None, :3]
    sheet = line[..., None, :]
    pad = torch.nn.functional.pad
    return joined(
        pad(line, (2, -1), mode),
        pad(sheet.mT, (0, 0, 1, 2), mode),
        pad(sheet[:, None], (1, 1, 0, 0, 0, 0), mode),
    )


def gated(x):
    """As in a recurrent cell."""
    first, second, *_ = x.unsafe_split(1, 1)
    return first.sigmoid_() * second.add_(1).tanh_()


def assigned(a, b, w):
    out = torch.empty_like(a)
    out[:, 0], out[..., 1:] = b[:, 2], a[:, :-1] * w[0]
    out[:, [0, 2]] *= b[:, :2]
    out[a > 0.5] = 0.25
    return out


def aliased(a, b, w):
    out = a * w
    view = out[:, 1:]
    view += b[:, :-1]
    out[:, :1].zero_()
    out[:, 2].fill_(w[0])
    return joined(out.clone().relu_(), view)


def created(a, b, w):
    shape, like = a.shape, {"dtype": a.dtype}
    blanks = torch.empty(shape, **like), a.new_empty(shape), a.new_empty_strided(shape, (len(w), 1))
    return joined(
        *(blank.copy_(b) for blank in blanks),
        a * torch.ones(shape, **like) + torch.zeros(shape, **like) + torch.full(shape, 0.3, **like),
        a * torch.ones_like(b) + torch.zeros_like(b) + torch.full_like(b, -2.5),
        a * a.new_ones(len(w)) + a.new_zeros(()) + a.new_full((1,), 3),
    )


PRIMITIVES = {
    **unary(torch, "neg abs sqrt exp expm1 log log1p erf erfc floor ceil trunc round"),
    **unary(torch, "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"),
    **unary(F, "sigmoid softplus"),
    **binary(torch, "add sub mul div pow atan2 fmod maximum minimum lt le eq ne logical_xor"),
}

POINTWISE = {
    **unary(torch, "rsqrt reciprocal square exp2 log2 log10 frac sign sgn"),
    **unary(torch, "relu deg2rad rad2deg logit sinc"),
    **unary(torch, "isnan isinf isfinite isposinf isneginf logical_not"),
    **unary(F, "silu mish gelu elu selu celu leaky_relu relu6 hardtanh softsign"),
    **unary(F, "hardswish hardsigmoid logsigmoid softshrink hardshrink tanhshrink"),
    **binary(torch, "rsub hypot fmax fmin remainder logaddexp xlogy clamp_min clamp_max"),
    **binary(torch, "gt ge logical_and logical_or"),
    "numbers": lambda a, b, w: joined(2.5 - a, a / 3, 2 / a, 0 * a, 0 / a, a % 0.75),
    "rounded division": lambda a, b, w: joined(
        a.detach() // w.detach(),
        a.div(b, rounding_mode="floor"),
        a.div(w, rounding_mode="trunc"),
        (a * 49 / 49).floor(),
    ),
    "scaled sums": lambda a, b, w: joined(a.add(b, alpha=0.3), a.sub(w, alpha=2), a + a, a - a),
    "whole powers": lambda a, b, w: joined(*(a**k for k in (0, 1, 2, 3, 6, -1, -2, 17))),
    "other powers": lambda a, b, w: joined(*(a**k for k in (0.5, 1.5, -0.5, -1.5, 0.37))),
    "powers of numbers": lambda a, b, w: joined(1.3**a, 0**a, 1**a, 2**a),
    "addcmul": lambda a, b, w: torch.addcmul(a, b, w, value=0.3),
    "addcdiv": lambda a, b, w: torch.addcdiv(w, a, b, value=2),
    "lerp": lambda a, b, w: joined(a.lerp(b, w), a.lerp(b, 0.3), w.lerp(b, a)),
    "clamp": lambda a, b, w: joined(a.clamp(-0.5, 1), a.clamp(min=0), a.clamp(1, -1)),
    "clamp by tensors": lambda a, b, w: joined(a.clamp(b, w), a.clamp(max=b), w.clamp(min=a)),
    "where": lambda a, b, w: joined(torch.where(a > b, a, w), torch.where(a == 0, 2.5, b)),
    "masked_fill": lambda a, b, w: joined(a.masked_fill(b > 0, 2.75), a.masked_fill(b < w, w[0])),
    "masks": lambda a, b, w: joined(
        (a > 0) & ~(b > 0), (a > 0) | (b > w), (a > 0) ^ (b > 0), (a > 0) + (b > 0), (a > 0) * b
    ),
    "nan_to_num": lambda a, b, w: (a / b).nan_to_num(0.5, 2, -3),
    "heaviside": lambda a, b, w: torch.heaviside(a.detach(), b.detach()),
    "activations with options": lambda a, b, w: joined(
        F.softplus(a, 2, 1),
        F.gelu(a, approximate="tanh"),
        F.elu(a, 0.3),
        F.celu(a, 2),
        F.leaky_relu(a, 0.3),
        F.hardtanh(a, -0.5, 2),
        F.threshold(a, 0.5, -2),
        torch.logit(a, 0.25),
    ),
    "activations in place": lambda a, b, w: joined(
        *(f(a * 1, inplace=True) for f in (F.relu6, F.silu, F.elu, F.leaky_relu, F.hardswish))
    ),
    "prelu": lambda a, b, w: F.prelu(a, w),
    "hardsigmoid_backward": lambda a, b, w: torch.ops.aten.hardsigmoid_backward(
        b.detach(), a.detach()
    ),
    "glu": lambda a, b, w: F.glu(torch.cat([a, b], 1)),
    "losses": lambda a, b, w: joined(
        *(
            f(a, b, reduction="none")
            for f in (F.mse_loss, F.l1_loss, F.huber_loss, F.smooth_l1_loss)
        )
    ),
    "detach": lambda a, b, w: a.detach() * b + a * w.detach(),
}

INTEGERS = {
    "integer arithmetic": lambda a, b, w: joined(
        whole(a) * whole(b) - 7, -whole(a).abs(), whole(a).int() * 1000 + 1, whole(a).sign()
    ),
    "integer order": lambda a, b, w: joined(
        whole(a).maximum(whole(b)), whole(a).clamp(-1, 2), whole(a).amax(1), whole(a) < 2.5
    ),
    "integers to floats": lambda a, b, w: joined(whole(a) / 4, whole(a) * b, whole(a).exp()),
    "counts": lambda a, b, w: joined((a > 0).sum(1), (a > b).cumsum(1), a.count_nonzero(1)),
    "fractional fills": lambda a, b, w: joined(
        whole(a).masked_fill(b > 0, -2.75),
        torch.full_like(whole(a), 1.5),
        F.pad(whole(a), (1, 0), value=3.5),
    ),
}

REDUCTIONS = {
    **along_rows("sum nansum mean prod amax amin all any cumsum cumprod logsumexp"),
    **along_rows("var std var_mean std_mean softmax log_softmax"),
    "max": lambda a, b, w: joined(a.max(1).values, a.min(1, True).values),
    "safe softmax": lambda a, b, w: torch.ops.aten._safe_softmax(a, 1),
    "biased spread": lambda a, b, w: joined(a.var(1, correction=0), a.std(1, False, True)),
    "several axes": lambda a, b, w: joined(
        *(f(square(a, b), (1, 2)) for f in (torch.sum, torch.mean, torch.amax, torch.any))
    ),
    "no axes": lambda a, b, w: joined(
        torch.ops.aten.all.dims(a > 0, []), (a > 0).amax(1), a[:, :0].sum(1)
    ),
    "norms": lambda a, b, w: joined(*(a.norm(p, 1) for p in (1, 2, 3, 1.5, math.inf))),
    "normalize": lambda a, b, w: F.normalize(a),
    "layer_norm": lambda a, b, w: joined(F.layer_norm(a, w.shape, w, -w), F.layer_norm(b, w.shape)),
    "rms_norm": lambda a, b, w: F.rms_norm(a, w.shape, w, 1e-3),
    "group_norm": lambda a, b, w: F.group_norm(torch.cat([a, b], 1), 2),
}

PRODUCTS = {
    "mm": lambda a, b, w: joined(a @ weights(w), (weights(w) @ b.T).T, a @ w),
    "linear": lambda a, b, w: F.linear(a, weights(w), w),
    "addmm": lambda a, b, w: joined(
        torch.addmm(b, a, weights(w), alpha=0.5), torch.addmv(b[:, 0], a, w)
    ),
    "dot": lambda a, b, w: a * torch.ones_like(w).dot(w) * torch.ones_like(w).vdot(w),
    "bmm": lambda a, b, w: joined(
        square(a, b) @ square(b, a).mT, torch.baddbmm(w[:3], square(a, b), square(b, a))
    ),
    "einsum": lambda a, b, w: torch.einsum("bi,ij,bj->b", a, weights(w), b),
    "cross": lambda a, b, w: torch.linalg.cross(a[:, :3], b[:, -3:] + w[:3]),
    "det": lambda a, b, w: determinants(definite(a, b)),
    "cholesky": lambda a, b, w: torch.linalg.cholesky_ex(definite(a, b))[0],
    "cholesky_solve": lambda a, b, w: torch.cholesky_solve(square(b, a), definite(a, b).tril()),
    "solve_triangular": lambda a, b, w: joined(
        torch.linalg.solve_triangular(definite(a, b), square(b, a), upper=True),
        torch.linalg.solve_triangular(definite(a, b), square(b, a), upper=False, left=False),
    ),
}

MOVES = {
    "cat": lambda a, b, w: torch.cat([a[:, 2:], b[:, ::2], w.expand_as(a)], 1),
    "stack": lambda a, b, w: torch.stack([*a.unbind(1)[:2], *b.T.flip(0)[:2]], -1),
    "roll": lambda a, b, w: joined(a.roll(1, 1), square(a, b).roll((1, -1), (1, 2)), b.flip(1)),
    "reshape": lambda a, b, w: square(a, b).transpose(1, 2).flatten(1).chunk(2, 1)[1],
    "repeat": lambda a, b, w: joined(a[:, :2].repeat(1, 2), (a[:, :1] * 2).expand(-1, 3)),
    "pad": lambda a, b, w: joined(F.pad(a, (1, -1), value=0.3), a.diff(dim=1, append=b[:, :1])),
    "other pads": lambda a, b, w: F.pad(a[:, None], (1, 2), "circular"),
    "triangles": lambda a, b, w: joined(square(a, b).tril(), square(a, b).triu(1)),
    "diagonals": lambda a, b, w: joined(a[:, :2].diag_embed(1), square(a, b).diagonal(0, 1, 2)),
    "windows": lambda a, b, w: joined(a.unfold(1, 2, 1), square(a, b).rot90(1, (1, 2))),
    "index": lambda a, b, w: joined(
        a[:, [2, 0, 0]], a.index_select(1, torch.tensor([1, 1])), b[:, torch.arange(len(w)) != 1]
    ),
    "index_add": lambda a, b, w: a.index_add(1, torch.tensor([0, 2, 0]), b[:, :3], alpha=2),
    "gather": lambda a, b, w: a.gather(1, torch.tensor([2, 0, 2]).expand(len(a), -1)),
    "scatter_add": lambda a, b, w: a.scatter_add(
        1, torch.tensor([2, 0, 2]).expand(len(a), -1), b[:, :3]
    ),
    "reflection": lambda a, b, w: repeating_pads(a, "reflect"),
    "replication": lambda a, b, w: repeating_pads(a, "replicate"),
    "gates": lambda a, b, w: gated(a * b),
    "index_copy": lambda a, b, w: joined(
        a.index_copy(1, torch.tensor([2, 0]), b[:, :2]), a.index_fill(1, torch.tensor([1]), 0.3)
    ),
    "select_scatter": lambda a, b, w: a.select_scatter(b[:, 0], 1, 1),
    "select": lambda a, b, w: a[:, 1] * b[:, -1],
    "assignment": assigned,
    "aliases": aliased,
    "factories": created,
}


def in_complex(function):
    """`function` of two complex tensors and a complex vector gives several real or complex ones."""

    def operation(a, b, w):
        values = function(torch.complex(a, b), torch.complex(b.flip(1), a * w), w + 1j * w.flip(0))
        return joined(
            *(torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in values)
        )

    return operation


def complex_assigned(z, u, c):
    out, blank = torch.empty_like(z), z.new_empty(z.shape)
    out[:, 0], out[:, 1:], blank[...] = 2j, u[:, 1:].real, c
    view = out[:, 1:]
    view *= z[:, 1:]
    shifted = out + 1.0
    out.add_(u, alpha=2).imag[:, 0] = z.real[:, 1]
    return out, shifted, blank


def complex_force(z, u, c):
    with torch.enable_grad():
        x = z if z.requires_grad and z.grad_fn else z.detach().requires_grad_()
        leaf = u.detach().requires_grad_()
        energy = (x * leaf.conj() * c).imag.sin() + x.abs() ** 4
        return torch.autograd.grad(energy.sum(), [x, leaf], create_graph=True)


COMPLEX = {
    f"complex {name}": in_complex(function)
    for name, function in {
        "sums": lambda z, u, c: (z + u, 2 - z, z.real - c, z.sub(c, alpha=2j), 1j + u.imag, -z),
        "products": lambda z, u, c: (z * u, -1j * z, c * z.imag, z * (0.3 + 2j), z.square(), u**3),
        "quotients": lambda z, u, c: (z / u, 2 / z, z / 3j, z / c.real, u.reciprocal(), z**-2),
        "sizes": lambda z, u, c: (z.abs(), z.angle(), u.sgn(), z.conj() * u, z.conj_physical()),
        "functions": lambda z, u, c: (z.exp(), z.sin(), z.cos(), torch.polar(z.real.exp(), u.imag)),
        "norms": lambda z, u, c: (
            *(z.norm(dim=1), torch.linalg.vector_norm(u, 3, 1, True), F.normalize(z)),
            torch.linalg.vecdot(z, u),
        ),
        "reductions": lambda z, u, c: (z.sum(1), u.mean(-1, True), z.cumsum(1), z.diff(dim=1)),
        "matrices": lambda z, u, c: (
            *(z @ weights(c).mH, z.mm(weights(c)), F.linear(z, weights(c), c), z.T.T @ c),
            *(square(z, u).mH @ square(u, z), square(z, u).adjoint().bmm(square(u, z))),
        ),
        "contractions": lambda z, u, c: (
            torch.einsum("bi,ij,bj->b", z.conj(), weights(c), u),
            torch.linalg.cross(z[:, :3], u[:, :3]),
        ),
        "views": lambda z, u, c: (
            *(z.unsqueeze(1).squeeze(1), z.narrow(1, 1, 2), z.select(1, 0), *z.split(2, 1)),
            *(u.chunk(2, 1)[1], u.unbind(1)[2], z[:, :1].expand_as(u), z.view_as(u).detach()),
            square(z, u).permute(0, 2, 1).movedim(1, 2).transpose(1, 2).contiguous().flatten(1),
            square(z, u)
            .reshape_as(square(u, z))
            .view(-1, 9)
            .unflatten(1, (3, 3))
            .diagonal(0, 1, 2),
            torch.view_as_complex(torch.stack([z.imag, u.real], 2)),
        ),
        "moves": lambda z, u, c: (
            *(z.roll(1, 1), z.flip(1), z[:, :2].repeat(1, 2), z[:, :2].diag_embed()),
            *(square(z, u).tril(), square(z, u).triu(1), z.index_select(1, torch.tensor([1, 1]))),
            *(torch.cat([z, u.real], 1), torch.where(z.real > 0, u, 2j), z.where(u.real > 0, c)),
        ),
        "factories": lambda z, u, c: (
            *(torch.zeros_like(z) + u, torch.ones_like(z) * u, torch.full_like(z, 2 - 1j)),
            *(z.new_zeros(3).sum() + z.new_ones(1) * u, torch.zeros_like(z.real, dtype=z.dtype)),
            *(z.real.to(z.dtype), z.imag.type_as(u), c.to(z) * u),
            z.real.cdouble() if z.dtype == torch.complex128 else z.real.cfloat(),
        ),
        "assignment": complex_assigned,
        "force": complex_force,
    }.items()
}

OPERATIONS = PRIMITIVES | POINTWISE | INTEGERS | REDUCTIONS | PRODUCTS | MOVES | COMPLEX
# Their backward formulas are not fused, or torch cannot differentiate them again.
WITHOUT_INNER_GRADIENT = {"max", "prelu", "group_norm", "hardsigmoid"}
# torch rounds its slope to float32.
ONLY_FLOAT32 = {"hardsigmoid", "hardsigmoid_backward"}
