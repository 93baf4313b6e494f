"""The cells, exits and labels of a model: whole, along the continuous axes, and as JSON in every stored format."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from abstraction.facts import Assumes, Assumption
from abstraction.imdp.model import IMDP, OUTSIDE, inner_states, over_supports
from abstraction.imdp.rewards import TIME, Reward, RewardFunction, capped
from abstraction.runtime.arrays import Bounds, Floats, Ints, Mask, next_above, next_below
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import JsonObject
from abstraction.space.borders import Borders
from abstraction.space.edges import Edges
from abstraction.space.grid import DiscreteAxis, Grid, closed_cells, discrete_axes, grid_of, half_open
from abstraction.space.lattice import Range
from abstraction.space.modes import Inputs, Modes, Switching
from abstraction.space.regions import Region, Regions, clipped


@dataclass(frozen=True, kw_only=True)
class Partition:
    """The cells and exits that the states of a model stand for, with its regions, actions and rewards."""

    grid: Grid
    regions: Mapping[str, Region]
    borders: Borders
    actions: tuple[str | None, ...]
    outside_unknown: bool = False
    properties: tuple[str, ...] = ()
    inputs: Inputs | None = None
    rewards: Mapping[str, RewardFunction] = field(default_factory=dict)

    def reward(self, name: str) -> RewardFunction:
        return RewardFunction.of_steps(self.grid.axes, len(self.actions)) if name == TIME else self.rewards[name]

    @property
    def goes_on_outside(self) -> bool:
        """Whether a run can leave the domain, and nothing is known of its later steps."""
        return self.outside_unknown and len(self.borders.open_exits) > 0

    def reward_beyond(self, name: str) -> Range | None:
        """The range of a reward over all states that there are. None if no run can leave the domain."""
        return self.reward(name).range_anywhere(self.borders.edges) if len(self.borders.open_exits) else None

    def capped_reward_beyond(self, name: str) -> tuple[float, float]:
        """A finite range for a reward beyond the domain: its range within stands in for any end that is missing."""
        within = self.reward(name).range_on(self.grid)
        return capped(self.reward_beyond(name) or within, within)

    def rewards_on(self, model: IMDP) -> dict[str, Reward]:
        """The rewards of a model on this partition. From an unknown state a step may earn as much as any."""
        found, inner, offsets = {}, inner_states(model), model._transitions.choice_offsets
        acting = np.r_[: self.grid.size, inner]
        for name, function in self.rewards.items():
            least, most = function.over_cells(self.grid)
            ends = np.array(
                [
                    np.vstack([own, over_supports(model, extreme, own)])
                    for own, extreme in ((least, np.minimum), (most, np.maximum))
                ]
            )
            within, beyond = function.range_on(self.grid), self.reward_beyond(name)
            by_state, by_choice = np.zeros((2, model.states)), np.zeros((2, model.choices))
            if function.depends_on_action:
                by_choice[:, offsets[acting, None] + np.arange(len(self.actions))] = ends
            else:
                by_state[:, acting] = ends[..., 0]
            if beyond and self.outside_unknown:
                by_state[:, self.grid.size : inner.start] = np.array(self.capped_reward_beyond(name))[:, None]
            else:
                by_state[:, model.unknown] = [[min(within.least, 0)], [max(within.most, 0)]]
            found[name] = Reward(by_state + 0.0, by_choice + 0.0, beyond)
        return found

    @cached_property
    def outlines(self) -> Regions:
        """The regions as results have them."""
        return {name: region.outline() for name, region in self.regions.items()}

    @cached_property
    def closed_cells(self) -> Bounds:
        return closed_cells(self.grid)

    @property
    def on_leaving(self) -> Assumption:
        """What every result assumes of a run that leaves the domain."""
        return Assumption(Assumes.UNKNOWN_OUTSIDE if self.outside_unknown else Assumes.STOPS_OUTSIDE)

    @property
    def has_curves(self) -> bool:
        return any(region.boxes is None for region in self.regions.values())

    @cached_property
    def region_edges(self) -> list[Floats]:
        """The edges along each axis that a lattice needs, so that no region of boxes cuts it.

        A curved region is decided box by box, so an end that clips gets a box of its own.
        """
        edges, by_axis = self.borders.edges, []
        stated = [region.boxes for region in self.regions.values() if region.boxes is not None]
        boxes = clipped(np.concatenate([edges.inside[None], *stated]), edges.inside)
        for axis, (low, high) in enumerate(edges.domain):
            at_stops = np.array([next_above(low), high])[edges.stops[axis] & self.has_curves]
            cuts = np.union1d(boxes[:, axis], at_stops)
            # A grid holds its upper end in the last box, which is then one double wide.
            by_axis.append(np.where(cuts == high, next_below(high), cuts).clip(low, high))
        return by_axis

    @property
    def known_states(self) -> int:
        """The number of cells and exits. Only `unknown` may come after them."""
        return self.grid.size + self.borders.exits

    def labels_on(self, grid: Grid, states: int) -> tuple[dict[str, Mask], dict[str, Mask]]:
        """The masks of the states where each name holds wholly, and in part: cells, then exits, then any others."""
        exits = np.ones(self.borders.exits, dtype=bool)

        def padded(on_cells: Mask, on_exits: Mask) -> Mask:
            return np.pad(np.append(on_cells, on_exits), (0, states - grid.size - len(on_exits)))

        covered = {name: region.cover(half_open(grid)) for name, region in self.regions.items()}
        labels = {name: padded(wholly, self.borders.labels[name]) for name, (wholly, _) in covered.items()}
        cut = {name: padded(partly, self.borders.cut[name]) for name, (_, partly) in covered.items()}
        cut = {name: mask for name, mask in cut.items() if mask.any()}
        return labels | {OUTSIDE: padded(np.zeros(grid.size, dtype=bool), exits)}, cut

    @property
    def action_names(self) -> tuple[str, ...]:
        """The actions as a model names them, with "" for the choice that has no action."""
        return tuple(dict.fromkeys([*(action or "" for action in self.actions), ""]))


def edges_along(edges: Edges, modes: Modes) -> Edges:
    return Edges(edges.domain[modes.continuous], tuple(edges.kinds[at] for at in modes.continuous))


@dataclass(frozen=True, kw_only=True)
class ContinuousPartition(Partition):
    """The continuous part of a `whole` partition. Of its regions it has only the edges, and the weights' `jumps`.

    `exits` has for each mode the exit of the whole that each of its own is.
    """

    whole: Partition
    modes: Modes
    exits: Ints
    jumps: tuple[Floats, ...] = ()

    @classmethod
    def of(cls, whole: Partition) -> "ContinuousPartition":
        """The continuous part, as yet with no actions."""
        borders, modes = whole.borders, Modes(whole.grid.axes, whole.borders.edges.discrete)
        table = borders.exit_of
        for at, axis in modes.discrete.items():
            table = table.take(np.searchsorted(borders.blocks[at], axis.values, "right") - 1, at)
        table = table.transpose([*modes.discrete, *modes.continuous])
        by_mode = np.pad(table.reshape(modes.count, -1), ((0, 0), (1, 0)))
        exits, exit_of = np.unique(by_mode, axis=1, return_inverse=True)
        part = Borders(
            edges=edges_along(borders.edges, modes),
            blocks=[borders.blocks[at] for at in modes.continuous],
            exit_of=exit_of.ravel()[1:].reshape(table.shape[len(modes.discrete) :]),
            open_exits=np.flatnonzero(np.isin(exits, borders.open_exits).all(axis=0)),
            labels={},
            cut={},
        )
        grid = modes.part_of(whole.grid)
        return cls(grid=grid, regions={}, borders=part, actions=(), whole=whole, modes=modes, exits=exits)

    def for_steps(self, switching: Switching) -> "ContinuousPartition":
        jumps = tuple(map(switching.jumps, range(len(self.grid.axes))))
        return replace(self, actions=switching.step_names, jumps=jumps)

    @cached_property
    def region_edges(self) -> list[Floats]:
        by_axis = [self.whole.region_edges[at] for at in self.modes.continuous]
        for axis, (jumps, (low, high)) in enumerate(zip(self.jumps, self.grid.domain, strict=False)):
            by_axis[axis] = np.union1d(by_axis[axis], jumps[(low < jumps) & (jumps < high)])
        return by_axis

    @cached_property
    def states(self) -> Ints:
        """The states of the whole, a row for each mode: those of the cells, those of the exits, and `unknown`."""
        unknown = np.full((self.modes.count, 1), self.whole.known_states)
        return np.hstack([self.modes.cells(self.whole.grid), self.whole.grid.size + self.exits, unknown])


def whole_of(partition: Partition) -> Partition:
    return partition.whole if isinstance(partition, ContinuousPartition) else partition


def version_for(grid: Grid | None, states: int, inputs: Inputs | None) -> int:
    """The oldest version of a stored format that can hold these."""
    return 1 if inputs is None and (grid is None or states <= grid.size + 2) else 2


def has_modes(grid: Grid | None) -> bool:
    return bool(grid and discrete_axes(grid))


def describe_inputs(inputs: Inputs | None) -> JsonObject:
    if inputs is None:
        return {}
    return {"inputs": {name: levels.tolist() for name, levels in zip(inputs.names, inputs.levels, strict=True)}}


def parse_inputs(content: JsonObject, actions: Collection[str]) -> Inputs | None:
    if "inputs" not in content:
        return None
    levels = [np.array(values, dtype=np.float64).reshape(-1) for values in content["inputs"].values()]
    inputs = Inputs(tuple(content["inputs"]), levels)
    if math.prod(map(len, levels)) > len(actions) or set(inputs.actions) != set(actions) - {""}:
        raise InputError("its inputs do not fit its actions.")
    return inputs


def _described_axes(grid: Grid) -> list[JsonObject]:
    axes: list[JsonObject] = [
        {"name": name, "edges": e.tolist()} for name, e in zip(grid.axes, grid.edges, strict=True)
    ]
    for at, axis in discrete_axes(grid).items():
        axes[at]["values"] = list(axis.names or axis.values)
    return axes


def describe_geometry(grid: Grid | None, regions: Regions) -> JsonObject:
    return {
        "axes": grid and _described_axes(grid),
        "regions": {name: boxes.tolist() for name, boxes in regions.items()},
    }


def parse_geometry(content: JsonObject) -> tuple[Grid | None, Regions]:
    if content["axes"] is None:
        return None, {}
    discrete = {at: DiscreteAxis.of(axis["values"]) for at, axis in enumerate(content["axes"]) if "values" in axis}
    grid = grid_of({str(axis["name"]): axis["edges"] for axis in content["axes"]}, discrete)
    regions = content["regions"].items()
    return grid, {name: np.array(boxes, np.float64).reshape(-1, len(grid.axes), 2) for name, boxes in regions}
