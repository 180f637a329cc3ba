"""Four glossy plates under four lights, rendered with each heuristic of multiple importance sampling.

Sampling the lights fails for a sharp reflection of a large light, and sampling the surface's lobe
fails for a blurred reflection of a small one. A renderer makes its own draws, so this uses
`isopt.mis.weights` on bare arrays. The scene follows Veach and Guibas (1995).
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import isopt

EYE = np.array([0.0, 2.0, 15.0])
LIGHTS = np.array([[-3.75, 0, 0], [-1.25, 0, 0], [1.25, 0, 0], [3.75, 0, 0]])
RADII = np.array([0.03, 0.1, 0.3, 0.9])
COLOURS = np.array([[1, 0.45, 0.4], [1, 0.9, 0.4], [0.45, 1, 0.5], [0.45, 0.6, 1]])
PLATES = {20_000: (-2.3, 0.2), 3000: (-3.1, 1.2), 500: (-3.7, 2.5), 80: (-4.0, 4.0)}  # exponent: (y, z)
HEURISTICS = ("uniform", "stratified", "balance", "power", "cutoff", "maximum")


def unit(v):
    return v / np.linalg.norm(v, axis=-1, keepdims=True)


def visible_points(rows, columns):
    """For each pixel: its point on a plate, the mirror direction there, and the plate's Phong exponent."""
    pixels = []
    across, along = np.meshgrid(np.linspace(-4, 4, columns), np.linspace(-0.7, 0.7, rows))
    for exponent, (y, z) in PLATES.items():
        centre = np.array([0, y, z])
        normal = unit(unit(EYE - centre) - unit(centre))
        points = centre + np.outer(across, [1, 0, 0]) + np.outer(along, np.cross([1, 0, 0], normal))
        view = unit(points - EYE)
        pixels.append((points, view - 2 * np.outer(view @ normal, normal), np.full(len(points), exponent)))
    return map(np.concatenate, zip(*pixels, strict=True))


def around(rng, axis, cosine):
    """Directions at a given angle from an axis."""
    first = unit(np.cross(axis, [1.0, 0.0, 0.01]))
    angle = rng.uniform(0, 2 * np.pi, (len(axis), 1))
    sideways = np.cos(angle) * first + np.sin(angle) * np.cross(axis, first)
    return cosine[:, None] * axis + np.sqrt(1 - cosine**2)[:, None] * sideways


def one_pass(rng, points, mirror, exponent, methods):
    """An image for each method, from one direction toward a light and one from the lobe at each pixel."""
    count, offsets = len(points), LIGHTS - points[:, None]
    axes, caps = unit(offsets), 1 - np.sqrt(1 - RADII**2 / (offsets**2).sum(-1))
    chosen = np.arange(count), rng.integers(len(LIGHTS), size=count)
    toward_light = around(rng, axes[chosen], 1 - rng.random(count) * caps[chosen])
    from_lobe = around(rng, mirror, rng.random(count) ** (1 / (exponent + 1)))
    directions = np.stack([toward_light, from_lobe])

    hits = np.einsum("spd,pld->spl", directions, axes) >= 1 - caps
    lobe = (exponent + 1) / (2 * np.pi) * np.maximum((directions * mirror).sum(-1), 0) ** exponent
    densities = np.stack([(hits / (2 * np.pi * caps)).mean(-1), lobe], axis=-1)
    own = np.stack([densities[0, :, 0], densities[1, :, 1]])
    terms = (lobe / own)[..., None] * ((hits / RADII**2) @ COLOURS)  # the lights have equal power
    with np.errstate(divide="ignore"):
        log_probs = np.log(densities)

    def image(method):
        if method in ("lights only", "surface only"):
            return terms[int(method == "surface only")]
        # The two small lights belong to light sampling, and all other directions to the lobe.
        strata = ~hits[..., :2].any(-1) if method == "stratified" else None
        omega = np.asarray(isopt.mis.weights(log_probs, heuristic=method, strata=strata))
        return omega[0, :, :1] * terms[0] + omega[1, :, 1:] * terms[1]

    return np.stack([image(method) for method in methods])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="render a small image")
    parser.add_argument("--figure", help="write the images to this file")
    options = parser.parse_args()
    rows, columns, reference_passes = (6, 40, 100) if options.quick else (24, 160, 600)
    rng, scene = np.random.default_rng(0), tuple(visible_points(rows, columns))

    def render(methods, passes):
        return sum(one_pass(rng, *scene, methods) for _ in range(passes)) / passes

    reference = render(["power"], reference_passes)[0]
    # Every image has 16 directions a pixel.
    images = np.concatenate([render(["lights only", "surface only"], 16), render(HEURISTICS, 8)])
    figure, panels = plt.subplots(2, 4, figsize=(10, 3.7), layout="constrained")
    for name, image, panel in zip(
        ("lights only", "surface only", *HEURISTICS), images, panels.flat, strict=True
    ):
        error = np.sqrt(np.mean(((image - reference) / (reference + 0.05)) ** 2))
        print(f"{name:13} relative RMSE {error:.2f}")
        panel.imshow(np.clip(image, 0, 1).reshape(-1, columns, 3) ** (1 / 2.2))
        panel.set_title(f"{name}: {error:.2f}", fontsize=10)
        panel.axis("off")
    if options.figure:
        figure.savefig(options.figure, dpi=90)


if __name__ == "__main__":
    main()
