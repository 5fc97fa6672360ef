"""In the first step the state needs no gradient, while the noise that meets it may."""

import pytest
import torch
import torchsde
from support import SDE, diffusion_of, on_sphere, unit_sphere


@pytest.mark.parametrize("method", ["cep", "cmp", "crk"])
@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("noise_type", ["additive", "general"])
def test_the_gradient_of_the_noise_strength_is_exact(method, sde_type, noise_type):
    y0 = on_sphere(2)

    def final(scale):
        g = diffusion_of(noise_type, scale)
        sde = SDE(None, g, noise_type, sde_type, constraint=unit_sphere)
        torch.manual_seed(0)
        return torchsde.sdeint(
            sde, y0, [0, 0.01], dt=0.01, method=method, options={"compile": False}
        )[-1]

    scale = torch.tensor([0.3, 0.5, 0.2], requires_grad=True)
    assert torch.autograd.gradcheck(final, scale, atol=1e-8, rtol=1e-6, fast_mode=True)
