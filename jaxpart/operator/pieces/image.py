"""The image Lφ of each Gaussian under the full map, as a short sum of pieces.

A piece is a Gaussian part of φ on which the map is affine, so its image is Gaussian. For a map with one
kink the two pieces are φ on either side of it, and each image is a Gaussian times a normal CDF.

With z the coordinate in which φ is standard normal, the derivative of φ in its weight, centre and factor is
φ times a polynomial in z. The derivative of Lφ is thus a moment of z given the image point, known in
closed form. Arrays keep the Gaussians last: (..., K, N).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import linalg as la
from ..._numerics.batches import fetching_loop
from ...gaussians.mixture import Mixture, whitened, whiteners
from ...gaussians.normal import exp, pdf_and_cdf
from ...gaussians.reshaping import polynomials
from ...gaussians.wrapping import Wrapping
from ...systems.map import Map
from ...systems.noise import Noise
from ...systems.structure import Structure, affine_halves
from ...systems.system import region_of
from .splitting_rule import Rule

# Differences at ±√3 σ are the three-point Gauss-Hermite rule.
_PROBE = np.sqrt(3.0)
# Without noise across the kink its image is a step; this variance keeps the step finite.
_SHARPEST = 1e-14
# Pieces keep this share of the rule's width, so that a kink between two of them is still felt.
_NARROWEST = 0.5
# What holes leave of a piece has no reliable centre below this mass.
_LEAST_KEPT = 1e-6
# A padded rule is worked through in parts of this length, up to its last real piece.
_PIECES_PER_TURN = 24


class Pieces(NamedTuple):
    """Given y, let u = whiten · (y − mean). The piece is exp(log_peak − u²/2), and z is normal with mean
    origin + gain · u and covariance `spread`. A gate multiplies by Φ(gate[0] + gate[1:] · u)."""

    log_peak: Float[Array, "K N"]
    mean: Float[Array, "d K N"]
    whiten: Float[Array, "d d K N"]
    origin: Float[Array, "d K N"]
    gain: Float[Array, "d d K N"]
    spread: Float[Array, "d d K N"]
    gate: Float[Array, "d+1 K N"] | None
    gate_pull: Float[Array, "d K N"] | None


def overhang(pieces: Pieces, wrapping: Wrapping) -> Float[Array, "d K N"]:
    """The mass of each piece that lies beyond the copies which are summed, along each axis."""
    heights = jnp.abs(la.diagonal(pieces.whiten)).prod(0)
    masses = (
        jnp.exp(pieces.log_peak)
        * (2 * np.pi) ** (len(pieces.mean) / 2)
        / jnp.where(heights > 0, heights, jnp.inf)
    )
    return masses * wrapping.beyond(la.invert_lower(pieces.whiten))


def _pieces(log_mass: Array, origin: Array, root: Array, mean: Array, slope: Array, blur: Array) -> Pieces:
    """Pieces z = origin + root · ε, with images y = mean + slope · ε + noise of covariance `blur`."""
    covariance = la.matmul(slope, la.transpose(slope)) + blur
    whiten, log_peak = whiteners(la.cholesky(covariance))
    gain = la.matmul(root, la.transpose(la.matmul(whiten, slope)))
    spread = la.matmul(root, la.transpose(root)) - la.matmul(gain, la.transpose(gain))
    return Pieces(log_mass + log_peak, mean, whiten, origin, gain, spread, None, None)


def _kinked(mixture: Mixture, system: Map, noise: Noise, structure: Structure) -> Pieces:
    values, jacobians, normal, offset = affine_halves(system, structure)
    offsets = mixture.centers - structure.anchors[:, None]
    mean = values.T[..., None] + jnp.einsum("kij,knj->ikn", jacobians, offsets)
    slope = jnp.einsum("kij,njl->ilkn", jacobians, mixture.factors)
    blur = noise(mixture.centers[0])[..., None, None]
    pieces = _pieces(jnp.zeros(mean.shape[1:]), 0 * mean, la.identity_like(slope), mean, slope, blur)
    direction = jnp.einsum("i,nij->jn", normal, mixture.factors)
    side = jnp.array([[-1.0], [1.0]]) / jnp.linalg.norm(direction, axis=0)
    direction, distance = direction[:, None] * side, (offsets[0] @ normal + offset) * side
    pull = la.matvec(pieces.spread, direction)
    width = jnp.sqrt(jnp.maximum(la.total(direction * pull), _SHARPEST))
    gate = jnp.concatenate([distance[None], la.matvec(la.transpose(pieces.gain), direction)])
    return pieces._replace(gate=gate / width, gate_pull=pull / width)


def _cut(origin: Array, root: Array, x: Array, axes: Array, system: Map) -> tuple[Array, Array, Array]:
    """The mass of each piece inside the domain, and the centre of that part in z and in x."""
    width = jnp.sqrt(la.total(la.transpose(axes) ** 2))
    region = region_of(system)

    def between(low: Array, high: Array) -> tuple[Array, Array]:
        """The mass between two planes across each axis, and the pull of each axis on its centre."""
        (low_pdf, low_cdf), (high_pdf, high_cdf) = pdf_and_cdf(low / width), pdf_and_cdf(high / width)
        masses = jnp.maximum(high_cdf - low_cdf, 1e-12)
        return masses.prod(0), (low_pdf - high_pdf) / (masses * width)

    far = 1e3 * region.periods
    mass, pull = between((region.lower - far - x.T).T, (region.upper + far - x.T).T)
    if region.has_holes:
        kept, moment = mass, mass * pull
        for lower, upper in jnp.clip(region.holes, region.lower - far, region.upper + far):
            # A hole that goes right round a circle has no ends there.
            gap, half = region.shortest((upper + lower) / 2 - x.T), (upper - lower) / 2
            half = half + far * (2 * half >= region.widths)
            lost, pull = between((gap - half).T, (gap + half).T)
            kept, moment = kept - lost, moment - lost * pull
        mass, pull = (
            jnp.maximum(kept, 1e-12),
            jnp.where(kept > _LEAST_KEPT, moment / jnp.maximum(kept, _LEAST_KEPT), 0.0),
        )
    shift = la.matvec(la.transpose(axes), pull)
    return jnp.log(mass), origin + la.matvec(root, shift), x + la.matvec(axes, shift)


def _unwrapped(images: Array, places: Array, base: Array, system: Map) -> Array:
    """Images (d, k, ...) of places near `base` (d, ...), without the whole turns by which the map wraps them."""
    if not any(system.periodic):
        return images
    places, base, system = jax.lax.stop_gradient((places, base, system))
    steps = la.matvec(_apply(system.jacobian, base)[:, :, None], places - base[:, None])
    misfit = (jax.lax.stop_gradient(images) - _apply(system, base)[:, None] - jnp.nan_to_num(steps)).T
    return images + (region_of(system).shortest(misfit) - misfit).T


def _apply(function: Callable[[Array], Array], x: Float[Array, "d ..."]) -> Array:
    values = jax.vmap(function, -1, -1)(x.reshape(len(x), -1))
    return values.reshape(values.shape[:-1] + x.shape[1:])


def _piece_widths(widest: Array, centers: Array, axes: Array, system: Map, noise: Noise) -> Array:
    """How wide the pieces must be along each of `axes` (d, r, N) for their images to merge smoothly.

    The noise does part of that, or all, and the narrower a piece is the better an affine map fits it.
    """
    # Beyond 2σ so little mass is left that some ripple does no harm.
    places = centers[:, None, None] + axes[:, :, None] * np.array([-2.5, -1.5, 1.5, 2.5])[:, None]
    flat = places.reshape(len(places), -1, places.shape[-1])
    images = _unwrapped(_apply(system, flat), flat, centers, system).reshape(places.shape)
    slopes = images[:, :, 1::2] - images[:, :, 0::2]
    blur = _apply(noise, region_of(system).clamp(centers.T).T)
    floor = 1e-12 * (la.diagonal(blur) + (slopes**2).sum((1, 2)) + (axes**2).sum(1))
    whiten, _ = whiteners(la.cholesky(blur + la.identity_like(blur) * floor))
    steepness = (la.matvec(whiten[:, :, None, None], slopes) ** 2).sum(0).max(1)
    by_noise = jnp.nan_to_num(1 / steepness, nan=0.0)
    return jnp.sqrt(jnp.maximum(widest**2 - by_noise, (_NARROWEST * widest) ** 2))


def _split(mixture: Mixture, system: Map, noise: Noise, structure: Structure, rule: Rule) -> Pieces:
    dim, rank, width = system.dim, rule.directions, rule.width
    factors = jnp.moveaxis(mixture.factors, 0, -1)
    frame = la.identity_like(factors)
    if 0 < rank < dim:
        # Turn z so that its first axes span the nonlinear directions.
        seen = jnp.einsum("ri,ijn->jrn", structure.directions[:rank], factors)
        frame = la.transpose(la.triangularize(jnp.concatenate([seen, frame], 1), rank)[:, rank:])
    widths = jnp.ones(factors.shape[1:])
    if rank:
        # The widths only choose among valid rules, so they need no derivative.
        frozen = jax.lax.stop_gradient(
            (mixture.centers.T, la.matmul(factors, frame[:, :rank]), system, noise)
        )
        widths = widths.at[:rank].set(jax.lax.stop_gradient(_piece_widths(width, *frozen)))
    stretch = jnp.sqrt((1 - widths[:rank] ** 2) / (1 - width**2))
    origin = jnp.einsum("irn,rk->ikn", frame[:, :rank] * stretch, rule.nodes)
    root = jnp.broadcast_to((frame * widths)[:, :, None], (dim, *origin.shape))
    x = mixture.centers.T[:, None] + la.matvec(factors[:, :, None], origin)
    axes, log_mass = la.matmul(factors[:, :, None], root), jnp.log(rule.weights)[:, None]
    if rule.cut:
        log_inside, origin, x = _cut(origin, root, x, axes, system)
        log_mass = log_mass + log_inside

    # The best affine map over each piece, from its centre and two points on each axis.
    probes = x[:, None] + _PROBE * jnp.concatenate([0 * axes[:, :1], axes, -axes], 1)
    # Where f is undefined a trajectory has escaped. Such points are replaced, or they would spoil gradients.
    defined = jnp.isfinite(_apply(system, jax.lax.stop_gradient(probes))).all(0)
    stand_in = probes.reshape(dim, -1)[:, jnp.argmax(defined), None, None, None]
    images = _unwrapped(_apply(system, jnp.where(defined, probes, stand_in)), probes, x, system)
    forward, backward = images[:, 1 : dim + 1], images[:, dim + 1 :]
    bend = (forward + backward - 2 * images[:, :1]) / (2 * _PROBE**2)
    if noise.function is None:
        blur = jnp.asarray(noise.matrix)[..., None, None]
    else:
        # The plain mean of Δ at ±√d σ on each axis is right to second order, and positive definite.
        near = x[:, None] + np.sqrt(dim) * jnp.concatenate([axes, -axes], 1)
        blur = _apply(noise, region_of(system).clamp(near.T).T).mean(2)
    blur = blur + 2 * la.matmul(bend, la.transpose(bend))
    defined = defined.all(0)
    blur = jnp.where(defined, blur, la.matmul(axes, la.transpose(axes)))
    mean, slope = images[:, 0] + bend.sum(1), (forward - backward) / (2 * _PROBE)
    return _pieces(jnp.where(defined, log_mass, -jnp.inf), origin, root, mean, slope, blur)


def make_pieces(mixture: Mixture, system: Map, noise: Noise, structure: Structure, rule: Rule) -> Pieces:
    if rule.kinked:
        return _kinked(mixture, system, noise, structure)
    if rule.count is None or len(rule.weights) <= 2 * _PIECES_PER_TURN:
        return _split(mixture, system, noise, structure, rule)

    def some(start: Array | int) -> Pieces:
        part = (
            jax.lax.dynamic_slice_in_dim(field, start, _PIECES_PER_TURN, -1)
            for field in (rule.nodes, rule.weights)
        )
        return _split(
            mixture, system, noise, structure, eqx.tree_at(lambda r: (r.nodes, r.weights), rule, tuple(part))
        )

    def fill(turn: Array, pieces: Pieces) -> Pieces:
        start = turn * _PIECES_PER_TURN
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, -2),
            pieces,
            some(start),
        )

    blank = jax.tree.map(
        lambda part: jnp.zeros((*part.shape[:-2], len(rule.weights), part.shape[-1])), jax.eval_shape(some, 0)
    )
    return jax.lax.fori_loop(0, -(-rule.count // _PIECES_PER_TURN), fill, blank)


def _moments(piece: Pieces, wrapping: Wrapping, derivatives: bool, y: Array) -> tuple[Array, ...]:
    u = whitened(piece.whiten[..., 0], piece.mean[..., 0], y, wrapping)
    value = gaussian = exp(piece.log_peak - la.total(u * u) / 2)
    if piece.gate is not None:
        alpha = piece.gate[0] + la.total(piece.gate[1:] * u)
        pdf, cdf = pdf_and_cdf(alpha)
        value, edge = gaussian * cdf, gaussian * pdf
    if not derivatives:
        return (value,)
    z = piece.origin + la.matvec(piece.gain, u)
    first, second = value * z, value * (z[:, None] * z + piece.spread)
    if (pull := piece.gate_pull) is not None:
        first = first + edge * pull
        second = second + edge * (z[:, None] * pull + pull[:, None] * (z - alpha * pull))
    return value, first, second


def image_at(
    pieces: Pieces,
    wrapping: Wrapping,
    count: Array | None,
    y: Float[Array, "d T"],
    derivatives: bool,
    chosen: Array | None = None,
) -> Array:
    """Lφ at the points, of shape (N, T), or with its derivatives, of shape (F, N, T)."""

    def fetch(k: Array) -> Pieces:
        piece = jax.tree.map(lambda field: field[..., k, :, None], pieces)
        return piece if chosen is None else jax.tree.map(lambda field: field[..., chosen, :], piece)

    def add(_: Array, piece: Pieces, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(map(jnp.add, sums, wrapping.total(partial(_moments, piece, wrapping, derivatives), y)))

    # A running sum over the pieces is several times faster than one array of them all.
    shape = pieces.log_peak.shape[1] if chosen is None else len(chosen), y.shape[1]
    zeros = tuple(jnp.zeros((len(y),) * order + shape, y.dtype) for order in range(3 if derivatives else 1))
    sums = fetching_loop(len(pieces.log_peak) if count is None else count, fetch, add, zeros)
    return polynomials(*sums) if derivatives else sums[0]
