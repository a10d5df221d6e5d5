"""Second derivatives of Laplace's approximation in the outer coordinates, by (row, outer, outer)."""

import numpy as np

from ddml.arrays import Array
from ddml.inference.blocks import SHARED, Blocks, Bordered, by_place
from ddml.inference.mixed.laplace import Laplace, Marginal, Roles
from ddml.inference.mixed.root import Root
from ddml.inference.stacks import rows_of, transposed

# Beyond this many coefficients of single groups, those of all groups move at once. That lumps together the little that
# the determinant bends between two groups, which is nothing unless they share a random effect.
_MOST_LONE_STEPS = 30


def profiled(roles: Roles, at: Marginal) -> Array:
    """The Hessian of J, with the mode following."""
    inner, outer, (blocks, edge, corner) = roles.inner_blocks, roles.outer_blocks, at.hessian
    width, n_shared = inner.width, len(inner.shared)
    local, shared = at.root.whitened(edge[:, :, :width, n_shared:], corner[:, :n_shared, n_shared:])
    corner = corner[:, n_shared:, n_shared:] + transposed(shared) @ shared
    if width:
        corner += transposed(by_place(local)) @ by_place(local)
    if not outer.width:
        return corner
    # The same for the outer coordinates of single groups.
    within = transposed(at.root.blocks) @ blocks[:, :, :width, width:]
    beyond = edge[:, :, width:, :n_shared] @ at.root.corner[:, None] + blocks[:, :, width:, :width] @ at.root.edge
    order = Blocks(len(roles.outer), *(np.searchsorted(roles.outer, part) for part in (outer.local, outer.shared)))
    edge = edge[:, :, width:, n_shared:] + transposed(within) @ local + beyond @ shared[:, None]
    across = order.join(beyond, np.zeros((len(shared), len(order.shared), n_shared)))
    whole = order.dense(Bordered(blocks[:, :, width:, width:] + transposed(within) @ within, edge, corner))
    return whole + across @ transposed(across)


def information(roles: Roles, at: Marginal) -> Array:
    """Observed information for the coefficients, and expected information for the standard deviations."""
    matrix, sds = -profiled(roles, at), np.searchsorted(roles.outer, roles.sds)
    matrix[:, sds] = matrix[:, :, sds] = 0.0
    matrix[:, sds[:, None], sds] = variance_information(roles, at)
    return matrix


def variance_information(roles: Roles, at: Marginal) -> Array:
    """The expected information, by (row, standard deviation, standard deviation)."""
    sizes = at.point[:, roles.sds]
    return 2 * _squared_shrinkage(roles, at.root) / (sizes[:, None] * sizes[..., None])


def marginal_hessian(laplace: Laplace, at: Marginal) -> Array:
    """That of one row: exact for J, and by differences for the determinant."""
    roles, outer = laplace.roles, laplace.roles.outer
    hessian, groups = profiled(roles, at)[0], roles.groups[outer]
    is_lumped = not len(roles.inner_blocks.shared) or np.count_nonzero(groups != SHARED) > _MOST_LONE_STEPS
    order = Blocks.of(groups if is_lumped else np.full(len(outer), SHARED))
    # The step is a hundredth of the smallest error that any coordinate has, given the others.
    step = 1e-2 / np.sqrt(np.clip(np.abs(np.diag(hessian)).max(initial=0.0), 1e2, 1e8))
    moves = np.zeros((order.n_directions + 1, len(roles.groups)))
    moves[1:, outer] = step * order.directions.T
    points, corrections = at.point + moves + roles.following(at, moves), list[Array]()
    for part in np.array_split(points, -(-len(points) // stack_size(roles))):
        beside = laplace.at(part, at.study.repeat(len(part)))
        if not corrections and beside.is_found[0]:
            # The first row is the point itself, whose Hessian was last taken one step short of the mode.
            hessian = profiled(roles, rows_of(beside, slice(1)))[0]
        corrections.append(np.where(beside.is_found[:, None], beside.correction, np.nan)[:, outer])
    changes = np.concatenate(corrections)
    whole = hessian + order.dense(order.hessians((changes[1:] - changes[0]).T[None] / step))[0]
    return (whole + whole.T) / 2


def stack_size(roles: Roles) -> int:
    """How many rows are best solved together.

    The slowest row keeps a whole stack waiting, which favours one large stack while the Hessians are small. Large ones
    leave the processor's cache, and then only a few pay.
    """
    cells = max(len(roles.groups) * roles.blocks.n_directions, 1)
    return int(np.clip(max(500 * (3500 / cells) ** 2, min(24, 1_500_000 / cells)), 1, 500))


def _squared_shrinkage(roles: Roles, root: Root) -> Array:
    """The sum of squares of I less the inverse of H, over each pair of random effects."""
    members = np.zeros((1, len(roles.groups), len(roles.effects)))
    for number, (_, latent) in enumerate(roles.effects):
        members[0, latent, number] = 1.0
    local, shared = roles.inner_blocks.split(members)
    sums = transposed(shared) @ (np.eye(shared.shape[1]) - root.corner @ transposed(root.corner)) ** 2 @ shared
    if not root.blocks.size:
        return sums
    edge, flat = by_place(root.edge), by_place(local)
    mixed = transposed(flat) @ (edge @ transposed(root.corner)) ** 2 @ shared
    through_border = root.edge @ transposed(root.edge)
    within = (np.eye(local.shape[2]) - root.blocks @ transposed(root.blocks) - through_border) ** 2 - through_border**2
    sums += mixed + transposed(mixed) + transposed(flat) @ by_place(within @ local)
    # Between groups there is only the border's part, whose squares add up to those of these smaller matrices.
    if len(present := np.flatnonzero(flat[0].any(axis=0))):
        parts = [edge[:, flat[0, :, effect] > 0] for effect in present]
        grams = np.stack([(transposed(part) @ part).reshape(len(edge), -1) for part in parts], axis=1)
        sums[:, present[:, None], present] += grams @ transposed(grams)
    return sums
