"""The baseline's forward model in NumPy, batched over models, for SciPy to invert."""

import numpy as np

VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])


def picks(models):
    """(models, 54) for models (models, 3, 12), with numbers ordered as in the C solver."""
    stiffness, normal, distance = _layers(models)
    return np.concatenate([_event(stiffness, normal, distance, n) for n in (1, 2, 3)], 1)


def _layers(models):
    vp0, vs0, epsilon1, delta1, gamma1, epsilon2, delta2, gamma2 = np.moveaxis(
        models[..., :8], -1, 0
    )
    turn, dip, azimuth = np.radians(np.moveaxis(models[..., [8, 10, 11]], -1, 0))
    c = np.zeros((*vp0.shape, 6, 6))
    c33, c55, c66 = vp0**2, vs0**2, vs0**2 * (1 + 2 * gamma1)
    c11, c22, c44 = c33 * (1 + 2 * epsilon2), c33 * (1 + 2 * epsilon1), c66 / (1 + 2 * gamma2)
    c[..., range(6), range(6)] = np.stack([c11, c22, c33, c44, c55, c66], -1)
    for i, j, p, s, delta in (
        (1, 2, c33, c44, delta1),
        (0, 2, c33, c55, delta2),
        (0, 1, c11, c66, 0),
    ):
        c[..., i, j] = c[..., j, i] = np.sqrt((p - s) * (p - s + 2 * p * delta)) - s
    x3 = np.stack([-np.sin(dip) * np.cos(azimuth), -np.sin(dip) * np.sin(azimuth), np.cos(dip)], -1)
    x1 = np.stack([np.cos(turn), np.sin(turn), np.tan(dip) * np.cos(turn - azimuth)], -1)
    x1 /= np.linalg.norm(x1, axis=-1, keepdims=True)
    axes = np.stack([x1, np.cross(x3, x1), x3], -2)
    pairs = np.einsum("...ai,...bj->...abij", axes, axes).reshape(*vp0.shape, 9, 9)
    tensor = pairs.swapaxes(-1, -2) @ c[..., VOIGT.reshape(9, 1), VOIGT.ravel()] @ pairs
    tensor = tensor.reshape(*vp0.shape, 3, 3, 3, 3)
    level = np.broadcast_to([0, 0, 1.0], (len(models), 1, 3))
    return tensor, np.concatenate([level, x3], 1), models[..., 9] * np.cos(dip)


def _wave(tensor, p):
    """For P, S1 and S2 at p (models, 3, 3): Γ's eigenvalue, half its gradient and Hessian."""
    mode, own = np.arange(3), [2, 1, 0]
    half = np.einsum("bijkl,bml->bmijk", tensor, p)
    values, vectors = np.linalg.eigh(np.einsum("bmijk,bmj->bmik", half, p))
    motion, value = vectors[:, mode, :, own].swapaxes(0, 1), values[:, mode, own]
    change = np.einsum("bmijk,bmk->bmij", half + half.swapaxes(2, 4), motion)
    coupling = vectors.swapaxes(2, 3) @ change
    gaps = value[..., None] - values
    weights = np.divide(1, gaps, out=np.zeros_like(gaps), where=gaps != 0)
    direct = np.einsum("bijkl,bmik->bmjl", tensor, motion[..., :, None] * motion[..., None, :])
    hessian = direct + coupling.swapaxes(2, 3) @ (weights[..., None] * coupling)
    return value, (motion[..., None] * change).sum(2) / 2, hessian


def _event(stiffness, normal, distance, layers):
    up = -normal[:, :, None]
    p = np.repeat(up[:, layers], 3, axis=1)
    p, legs = p / np.sqrt(_wave(stiffness[:, layers - 1], p)[0])[..., None], []
    for k in reversed(range(layers)):
        value, group, hessian = _wave(stiffness[:, k], p)
        while np.abs(value - 1).max() > 1e-13:
            p = (
                p
                + up[:, k + 1]
                * ((np.sqrt(value) - value) / (group * up[:, k + 1]).sum(2))[..., None]
            )
            value, group, hessian = _wave(stiffness[:, k], p)
        legs.insert(0, (group, hessian))
    point, times = np.zeros_like(p), []
    for k, (group, _) in enumerate(legs):
        times.append(
            (distance[:, k, None] + (point * up[:, k + 1]).sum(2)) / (group * up[:, k + 1]).sum(2)
        )
        point = point - times[k][..., None] * group
    spread = 0
    for k, (group, hessian) in reversed(list(enumerate(legs))):
        slide = (
            np.eye(3)
            - group[..., None] * up[:, k, :, None] / (group * up[:, k]).sum(2)[..., None, None]
        )
        spread = slide @ (spread + times[k][..., None, None] * hessian) @ slide.swapaxes(2, 3)
    w = sum(times)[..., None, None] * np.linalg.inv(spread[..., :2, :2])
    columns = sum(times), p[..., 0], p[..., 1], w[..., 0, 0], w[..., 0, 1], w[..., 1, 1]
    return np.stack(columns, -1).reshape(len(p), -1)
