"""The base classes of all methods, which run the pipeline and see to their units and precision."""

import copy
import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_hosvd import backends, ops
from torch_hosvd.core import custom_op, opaque
from torch_hosvd.names import BACKENDS
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.ops import subclasses
from torch_hosvd.ops.checks import (
    as_batch,
    as_mask,
    as_sigma,
    as_values,
    check_choice,
    check_floating,
)
from torch_hosvd.ops.derivatives import is_transformed
from torch_hosvd.pipeline import streaming
from torch_hosvd.pipeline.frames import Frames, Input
from torch_hosvd.pipeline.layout import Layout
from torch_hosvd.pipeline.sensor import Sensor
from torch_hosvd.pipeline.steps import Method, Pipeline
from torch_hosvd.pipeline.transforms.conversion import warn_if_medical_volume

# Data over a round sigma often falls midway between two float32 values. The last bit of a float64
# quotient, which follows the data's range, would then decide, and bfloat16 magnifies the difference.
OFF_TIES = 1 + 2**-40


class Denoiser(nn.Module):
    """The base class of every method: ``denoiser(x, sigma)`` removes white Gaussian noise.

    No method assumes a value range or clips: ``f(a·x + b, a·sigma) = a·f(x, sigma) + b`` for
    ``a > 0``. The exceptions are the exact zeros around a masked object, which stay zero, and values
    too large to share a float with the picture, which come back as they were.

    A subclass stores each argument of its constructor under the same name, and writes
    :meth:`_denoise`.
    """

    #: Whether sigma may differ from pixel to pixel.
    _takes_sigma_map = False
    #: Whether it calls another denoiser, which may be a user's.
    _is_wrapper = False
    #: The names of the constructor's arguments.
    _arguments: tuple[str, ...] = ()
    #: The attributes beside those that :meth:`_from_recipe` needs.
    _recipe_extras: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._arguments = tuple(inspect.signature(cls.__init__).parameters)[1:]

    @classmethod
    def _from_recipe(cls, **arguments: Any) -> Self:
        """A denoiser with room for the tensors of one that was compiled or exported."""
        return cls(**arguments)

    def forward(
        self,
        x: Tensor,
        sigma: Tensor | float | None = None,
        *,
        axes: str | None = None,
        mask: Tensor | None = None,
        cfa: str | None = None,
        despeckle: bool = False,
        destripe: bool = False,
        rician: bool = False,
    ) -> Tensor:
        """Denoise floating or complex images, keeping their shape, dtype, device and class.

        Args:
            x: ``(B, C, H, W)``, ``(C, H, W)``, or a batch of volumes ``(B, C, D, H, W)``, in any
                range. It is never changed.
            sigma: The noise's standard deviation, in the units of ``x``: a number, ``(B,)`` for one
                per image, or a tensor that broadcasts to ``x``. Left out, the noise is measured in
                each image, as by :func:`estimate_noise`. Where it is zero, ``x`` comes back unchanged.
            axes: A letter for each dimension of ``x``, as for :func:`denoise`.
            mask: Booleans that broadcast to ``x``, true where there is no data. Those values, which
                may be NaN, come back as they are and take no part.
            cfa: The colour filters of a raw frame, as for :func:`denoise`.
            despeckle: Also remove hot and dead pixels.
            destripe: Also remove the offsets of rows and columns, and periodic interference.
            rician: Also remove the noise floor of a magnitude image.
        """
        check_floating(x)
        flags = despeckle or destripe or rician
        if axes is not None or mask is not None or cfa is not None or flags or x.is_complex():
            if torch.jit.is_tracing() or torch.compiler.is_exporting():
                raise NotImplementedError(
                    "A call with complex values, axes, mask, cfa, despeckle, destripe or rician "
                    "cannot be traced or exported. Make it outside of the exported program."
                )
            sensor = Sensor(cfa=cfa, despeckle=despeckle, destripe=destripe, rician=rician)
            streamed = functools.partial(Denoiser._streamed, axes=axes, sensor=sensor)
            return torch.compiler.disable(self._call)(streamed, x, sigma, mask)
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return self._traced(x, sigma)
        warn_if_medical_volume(x)
        return self._call(Denoiser._eager, x, sigma)

    @property
    def _is_portable(self) -> bool:
        """Whether exporters and ``torch.func`` can follow its operations, on images with a sigma."""
        return False

    def _traced(self, x: Tensor, sigma: Any) -> Tensor:
        """Run :meth:`_eager` under ``torch.compile``, ``torch.export`` or ``torch.jit.trace``."""
        if self._is_portable and torch.compiler.is_exporting():
            if sigma is None or x.ndim == 5 or torch.compiler.is_dynamo_compiling():
                raise NotImplementedError(
                    'backend="portable" exports only calls on 2-D images with a sigma, and only with '
                    "strict=False. Call it from a module of your own, as denoiser(x, sigma). Other back "
                    "ends give a program that needs this package, and have no such limits."
                )
            return self._eager(x, sigma)
        if is_transformed(x):
            return torch.compiler.disable(self._call)(Denoiser._eager, x, sigma)
        result = custom_op.call(self, *_as_batch(x, sigma))
        return result.squeeze(0) if x.ndim == 3 else result

    def _call(self, method: Callable[..., Tensor], x: Tensor, sigma: Any, *others: Any) -> Tensor:
        """Run :meth:`_eager` or :meth:`_streamed`, whatever kind of tensors the caller has."""
        image, sigma, *masks = (subclasses.plain(value) for value in (x, sigma, *others))
        if not is_transformed(image, sigma, *self.parameters()):
            return subclasses.like(x, method(self, image, sigma, *masks))
        sigma = None if sigma is None else as_values(sigma, image)
        if self._is_portable and method is Denoiser._eager and sigma is not None and x.ndim < 5:
            # Under vmap, a tensor that is changed in place must be batched like all that go into it.
            return method(self, ops.depending_on(image, [sigma, *self.parameters()]), sigma)
        return opaque.call(self, method, image, sigma, *masks)

    def _eager(self, x: Tensor, sigma: Any) -> Tensor:
        """Run the pipeline on images or on volumes. Tracers see this as one op."""
        if x.ndim == 5:
            return self._streamed(x, sigma, None, None, Sensor())
        batch, noise = _as_batch(x, sigma)
        frames = Frames(batch, None if noise is None else NoiseEstimate(noise))
        result = Pipeline(method=self._method()).run(frames).image
        return result.squeeze(0) if x.ndim == 3 else result

    def _streamed(
        self, x: Tensor, sigma: Any, mask: Tensor | None, axes: str | None, sensor: Sensor
    ) -> Tensor:
        """Run the pipeline on each window of frames, as ``denoise()`` does."""
        if axes is None:
            axes = "BCZYX" if x.ndim == 5 else "BCYX"
            return self._streamed(*_as_batch(x, sigma), mask, axes, sensor).view(x.shape)
        layout, sigma = Layout.of(x, axes), None if sigma is None else as_values(sigma, x)
        if mask is not None:
            mask = layout.aligned("mask", as_mask(mask, x)).expand(x.shape)
        result = torch.empty_like(x, memory_format=torch.contiguous_format)
        pipeline = Pipeline(method=self._method(), sensor=sensor)
        list(streaming.stream(pipeline, Input(x, sigma, mask=mask), layout, result))
        return result

    def _method(self) -> Method:
        # Code from elsewhere, in a subclass or in a wrapped denoiser, may count on its channels.
        built_in = (type(self)._denoise.__module__ or "").startswith("torch_hosvd.")
        return Method(
            self._remove,
            takes_sigma_map=self._takes_sigma_map,
            takes_any_channels=built_in and not self._is_wrapper,
        )

    def _denoise(self, noisy: Tensor, level: Tensor | None) -> Tensor:
        """Denoise contiguous ``(B, C, H, W)``, whose noise has a standard deviation of 1.

        Each channel's least value is 0. ``level`` is ``None`` unless ``_takes_sigma_map`` is set
        and sigma differs between pixels; it is then ``(B, 1, H, W)``, with a mean of 1.
        """
        raise NotImplementedError

    def _denoise_stack(self, noisy: Tensor, level: Tensor | None, stack_axis: str) -> Tensor:
        """As :meth:`_denoise`, for the frames of one stack."""
        return self._denoise(noisy, level)

    def _channel_basis(self, noisy: Tensor) -> Tensor | None:
        """An orthonormal basis, ``(B, C, C)`` or ``(C, C)``, to hand :meth:`_denoise` its channels in."""
        return None

    def _working_dtype(self, x: Tensor, sigma: Tensor) -> torch.dtype:
        return torch.promote_types(x.dtype, torch.float32)

    def _remove(self, x: Tensor, noise: NoiseEstimate | None, stack_axis: str) -> Tensor:
        """Remove white noise from ``(B, C, H, W)``: scale it to 1, denoise, and scale the change back."""
        assert noise is not None
        sigma = as_sigma(noise.sigma, x)
        dtype, frames = self._working_dtype(x, sigma), x.shape[0]
        # As one tall image, the frames of a stack share their units and their channels' basis.
        if stacked := bool(stack_axis) and self._takes_sigma_map:
            alike = sigma.shape[2:].numel() == 1 and bool((sigma == sigma[:1]).all())
            sigma = (
                sigma.mean(0, keepdim=True)
                if alike
                else ops.sheet(sigma.expand(-1, -1, *x.shape[2:]))
            )
            x = ops.sheet(x)
        scale, level = self._split_sigma(sigma, x)
        offset = x.amin((2, 3), keepdim=True).to(sigma.dtype)
        span = x.detach().amax((2, 3), keepdim=True) - offset.detach()
        # Noise below float32's resolution cannot be told apart, and would overflow the squares.
        unit = torch.maximum(scale, span * 1e-7) * OFF_TIES
        scale = scale * (span > 0)
        unit = torch.where(scale > 0, unit, torch.inf)  # a channel without noise stays out of it
        noisy = (x.contiguous() - offset).div_(unit).to(dtype)
        basis = self._channel_basis(noisy)
        if basis is not None:
            noisy = ops.rotate_channels(noisy, basis)
        level = None if level is None else level.to(dtype)
        if stacked:
            noisy = ops.unfolded(noisy, frames).contiguous()
            level = None if level is None else ops.unfolded(level, frames).contiguous()
            change = ops.sheet(self._denoise_stack(noisy, level, stack_axis) - noisy)
        else:
            change = self._denoise(noisy, level) - noisy
        del noisy
        if basis is not None:
            change = ops.rotate_channels(change, basis.mT)
        if level is not None:
            scale = scale * (sigma > 0)
        result = change.to(sigma.dtype).mul_(scale).add_(x).to(x.dtype)
        return ops.unfolded(result, frames) if stacked else result

    def _split_sigma(self, sigma: Tensor, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Write sigma as a scale for each channel times one map for all channels."""
        if sigma.shape[2] == 1 and sigma.shape[3] == 1:
            return sigma, None
        if not self._takes_sigma_map:
            raise ValueError(
                f"{type(self).__name__} needs one sigma per image or channel, but sigma has shape "
                f"{tuple(sigma.shape)}. Pass its mean, or use LearnedHOSVD or HOSVD."
            )
        wide = ops.widest_dtype(sigma)  # hides the order of the sum
        scale = sigma.mean((2, 3), keepdim=True, dtype=wide).to(sigma.dtype)
        noisy_channels = (scale > 0).sum(1, keepdim=True).clamp_min(1)
        level = (sigma / torch.where(scale > 0, scale, 1)).sum(1, keepdim=True) / noisy_channels
        return scale, level.expand(-1, 1, *x.shape[2:])

    def extra_repr(self) -> str:
        settings = {name: getattr(self, name, None) for name in self._arguments}
        return ", ".join(
            f"{k}={v!r}" for k, v in settings.items() if isinstance(v, custom_op.PLAIN)
        )


class StagedDenoiser(Denoiser):
    """The base class of methods that are made of stages: see ``torch_hosvd.stage``.

    Its ``_denoise`` gets a ``level`` where sigma is a map, and passes each stage
    ``self._engine(noisy, level)``.

    Args:
        backend: ``"svd"``, ``"eigh"``, ``"fused"``, ``"cuda"``, ``"opencl"``, ``"portable"`` for
            export and ``torch.func``, or ``"auto"`` for the fastest that applies.
        basis_gradient: Also differentiate through the factors.
    """

    _takes_sigma_map = True

    def __init__(self, backend: str, basis_gradient: bool) -> None:
        super().__init__()
        check_choice("backend", backend, BACKENDS)
        check_choice("basis_gradient", basis_gradient, (False, True))
        self.backend = backend
        self.basis_gradient = basis_gradient

    @property
    def _is_portable(self) -> bool:
        return self.backend == "portable"

    def _stages(self, noisy: Tensor, engine: backends.Backend, level: Tensor | None) -> Tensor:
        """What the built-in methods write in place of ``_denoise``."""
        raise NotImplementedError

    def _denoise(self, noisy: Tensor, level: Tensor | None) -> Tensor:
        return self._stages(noisy, self._engine(noisy, level), level)

    def _denoise_stack(self, noisy: Tensor, level: Tensor | None, stack_axis: str) -> Tensor:
        if type(self)._denoise is StagedDenoiser._denoise:
            return self._stages(noisy, self._engine(noisy, level, stack_axis), level)
        # A subclass's _denoise cannot pass the axis on to _engine, so it gets one that knows it.
        bound = copy.copy(self)
        vars(bound)["_engine"] = functools.partial(self._engine, stack_axis=stack_axis)
        return bound._denoise(noisy, level)

    def _engine(
        self, x: Tensor, other: Tensor | None = None, stack_axis: str = ""
    ) -> backends.Backend:
        """The back end for ``x``, given what else the result depends on."""
        tensors = itertools.chain((x, other), ops.parameters_of(self))
        needed = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)
        if self._is_portable and torch.compiler.is_exporting():
            needed = False  # a graph has no use for recomputation, or for idle parameters
        return backends.choose(
            x,
            self.backend,
            needs_gradient=needed,
            basis_gradient=self.basis_gradient,
            stack_axis=stack_axis,
        )

    def _principal_basis(self, noisy: Tensor, lag: int = 0) -> Tensor:
        """``ops.principal_basis``, on the back end and with the gradient that were chosen."""
        images = noisy if self.basis_gradient else noisy.detach()
        return ops.principal_basis(images, lag=lag, solver=self._engine(noisy).image_factor)

    def _working_dtype(self, x: Tensor, sigma: Tensor) -> torch.dtype:
        if self._engine(x, sigma).compiled:
            return torch.float32
        return super()._working_dtype(x, sigma)


def _as_batch(x: Tensor, sigma: Any) -> tuple[Tensor, Tensor | None]:
    """A batch of images or of volumes, and its sigma as a tensor."""
    if x.ndim == 5:
        if isinstance(sigma, float):  # torch.compile would start anew for each value in a tensor
            return x, as_sigma(sigma, x).unsqueeze(1)
        return x, None if sigma is None else as_values(sigma, x)
    batch = as_batch(x)
    return batch, None if sigma is None else as_sigma(sigma, batch)


def as_method(denoiser: Denoiser) -> Method:
    """A denoiser as the pipeline takes it."""
    return denoiser._method()


def check_denoiser(denoiser: object) -> None:
    """Require what a wrapper is given to be a denoiser, and not its class."""
    if isinstance(denoiser, type) or not callable(denoiser):
        raise TypeError(f"denoiser={denoiser!r} must be a denoiser, such as LearnedHOSVD().")
