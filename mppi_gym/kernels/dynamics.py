"""A model inside a kernel: rolls a trajectory out, a step at a time, in every lane."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from mppi_gym.errors import ModelError, TraceError
from mppi_gym.kernels import graph
from mppi_gym.kernels.arrays import ArrayGroup
from mppi_gym.kernels.cuda_parameters import ParameterMirror
from mppi_gym.kernels.graph import Node
from mppi_gym.kernels.language import Buffer, Group, Machine
from mppi_gym.kernels.tracing import TIME, Trace, parameter_values, table_rows
from mppi_gym.models.model import Model
from mppi_gym.models.table import Table


def evaluate(group: Group, outputs: Sequence[Node], known: dict[Node, Any]) -> list[Any]:
    """Compute traced `outputs` in a kernel. `known` has the leaves' values and gains the rest."""

    def compute(node: Node, args: list[Any]) -> Any:
        if node.op == "constant":
            return np.bool_(node.value) if node.kind == "truth" else node.value
        if node.op == "gather":
            table, channel, channels = node.value
            return group.gather(table, args[0], channel, channels)
        return getattr(np, node.op)(*args)

    return graph.rewrite(outputs, known, compute)


class Trajectory(ABC):
    """Costs may lack a constant, which no planner can tell and float32 is better without."""

    @property
    @abstractmethod
    def state(self) -> list[Any]: ...

    @abstractmethod
    def advance(self, control: list[Any], step: Any) -> Any:
        """Take step number `step`, and return the running cost at the new state."""

    @abstractmethod
    def terminal_cost(self, steps: int) -> Any: ...


class Dynamics(ABC):
    """A model's share of a program. It starts from "inputs": the state, then the time."""

    compiled: bool
    tables: tuple[str, ...] = ()

    def __init__(self, model: Model) -> None:
        self.model = model

    def buffers(self) -> dict[str, Buffer]:
        return {
            "inputs": Buffer((self.model.state_size + 1,)),
            "parameters": Buffer((len(parameter_values(self.model)) + 1,), never_nan=True),
        }

    def upload(self, machine: Machine, uploaded: dict[str, Table]) -> None:
        """Send the parameters, and those tables that differ from the ones in `uploaded`."""
        machine.write("parameters", [*parameter_values(self.model), 0.0])
        for name in self.tables:
            table = self.model.parameters[name]
            if uploaded.get(name) is not table:
                machine.set_table(name, table_rows(table))
                uploaded[name] = table

    def is_stale(self) -> bool:
        return False

    @abstractmethod
    def start(self, group: Group, whole_cost: bool = False) -> Trajectory: ...


def dynamics_of(model: Model, may_call_directly: bool) -> Dynamics:
    """`may_call_directly` admits functions that cannot be traced but work on columns of states."""
    if model.batched:
        return BatchedDynamics(model)
    try:
        return TracedDynamics(model)
    except TraceError:
        if may_call_directly and _works_on_columns(model):
            return BatchedDynamics(model)
        raise


class TracedDynamics(Dynamics):
    compiled = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.trace = Trace(model)
        self.tables = self.trace.tables
        self.shared = _shared_by_step_and_cost(self.trace)

    def is_stale(self) -> bool:
        return Trace(self.model).outputs != self.trace.outputs

    def start(self, group: Group, whole_cost: bool = False) -> Trajectory:
        return _TracedTrajectory(self, group, whole_cost)


class _TracedTrajectory(Trajectory):
    def __init__(self, dynamics: TracedDynamics, group: Group, whole_cost: bool) -> None:
        self._group, self._trace, self._dt = group, dynamics.trace, dynamics.model.dt
        trace, memory = dynamics.trace, group.memory
        self._costs = {
            role: nodes[0] if whole_cost else _without_offset(nodes[0], trace.parameters)
            for role, nodes in trace.outputs.items()
            if role != "step"
        }
        self._parameters = {leaf: memory.parameters[i] for i, leaf in enumerate(trace.parameters)}
        self._start_time = memory.inputs[len(trace.x)]
        start = {leaf: memory.inputs[i] for i, leaf in enumerate(trace.x)}
        self._carried_nodes = [*trace.x, *dynamics.shared]
        self._carried = group.variable(
            evaluate(group, self._carried_nodes, self._parameters | start)
        )

    @property
    def state(self) -> list[Any]:
        return self._carried.value[: len(self._trace.x)]

    def advance(self, control: list[Any], step: Any) -> Any:
        given = dict(zip(self._trace.u, control, strict=True))
        before = self._known(self._carried_nodes, self._carried.value, step) | given
        state = evaluate(self._group, self._trace.outputs["step"], before)
        after = self._known(self._trace.x, state, step + 1) | given
        self._carried.value = evaluate(self._group, self._carried_nodes, after)
        return evaluate(self._group, [self._costs["cost"]], after)[0]

    def terminal_cost(self, steps: int) -> Any:
        if "terminal_cost" not in self._costs:
            return 0.0
        known = self._known(self._carried_nodes, self._carried.value, steps)
        return evaluate(self._group, [self._costs["terminal_cost"]], known)[0]

    def _known(self, nodes: list[Node], values: list[Any], step: Any) -> dict[Node, Any]:
        time = {TIME: self._start_time + step * self._dt}
        return self._parameters | time | dict(zip(nodes, values, strict=True))


def _shared_by_step_and_cost(trace: Trace) -> list[Node]:
    """Functions of the state, such as a cosine or a map look-up, that both need.

    The cost computes them at the new state, and the next step takes them over.
    """
    step = graph.in_order(trace.outputs["step"])
    in_cost = set(graph.in_order(trace.outputs["cost"]))
    of_state, of_more, work = set(trace.x), {*trace.u, TIME}, dict.fromkeys(step, 0)
    for node in step:
        for dependents in (of_state, of_more):
            if not dependents.isdisjoint(node.args):
                dependents.add(node)
        if node in of_state and node.args:
            dear = node.op in graph.TRANSCENDENTAL or node.op in ("gather", "sqrt")
            work[node] = (10 if dear else 1) + max(work[arg] for arg in node.args)
    # Cheap values are quicker to compute again than to keep in a register.
    worthwhile = {n for n in in_cost - of_more if work.get(n, 0) > 3 and n.kind == "real"}
    needed = graph.in_order(trace.outputs["step"], known=worthwhile)
    used = [*trace.outputs["step"], *(arg for node in needed for arg in node.args)]
    return list(dict.fromkeys(node for node in used if node in worthwhile))


def _without_offset(cost: Node, parameters: list[Node]) -> Node:
    def is_fixed(node: Node) -> bool:
        return node in parameters or (node.op == "constant" and math.isfinite(node.value))

    def strip(node: Node, args: list[Node]) -> Node:
        if node.op in ("add", "subtract"):
            terms = [graph.constant(0) if is_fixed(arg) else arg for arg in args]
            return graph.rebuilt(node, terms)
        if node.op in ("multiply", "divide") and is_fixed(node.args[1]):
            return graph.rebuilt(node, [args[0], node.args[1]])
        if node.op == "multiply" and is_fixed(node.args[0]):
            return graph.rebuilt(node, [node.args[0], args[1]])
        return node

    return graph.rewrite([cost], {}, strip)[0]


class BatchedDynamics(Dynamics):
    """Calls the model's own functions on arrays: a row for each sample, or else a column."""

    compiled = False

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._mirror = ParameterMirror(model.parameters)

    def start(self, group: Group, whole_cost: bool = False) -> Trajectory:
        assert isinstance(group, ArrayGroup)
        return _BatchedTrajectory(self.model, group, self._mirror)


class _BatchedTrajectory(Trajectory):
    def __init__(self, model: Model, group: ArrayGroup, mirror: ParameterMirror) -> None:
        self._parameters = mirror.in_library(group.library, group.real)
        self._model, self._group, self._samples = model, group, len(group.items.index)
        self._axis = 1 if model.batched else 0
        self._start_time = float(group.memory.inputs[model.state_size])
        self._state = self._stack([group.memory.inputs[i] for i in range(model.state_size)])

    @property
    def state(self) -> list[Any]:
        return list(self._state.T if self._axis else self._state)

    def advance(self, control: list[Any], step: Any) -> Any:
        self._state = self._call("step", self._stack(control), step, self._state.shape)
        return self._call("cost", self._stack(control), step + 1, (self._samples,))

    def terminal_cost(self, steps: int) -> Any:
        if "terminal_cost" not in self._model._functions:
            return 0.0
        return self._call("terminal_cost", None, steps, (self._samples,))

    def _stack(self, entries: Sequence[Any]) -> Any:
        library = self._group.library
        arrays = [library.asarray(entry, dtype=self._group.real) for entry in entries]
        columns = [library.broadcast_to(array, (self._samples,)) for array in arrays]
        return library.stack(columns, axis=self._axis)

    def _call(self, role: str, control: Any, step: int, shape: tuple[int, ...]) -> Any:
        time = self._start_time + step * self._model.dt
        function = self._model._functions[role]
        result = function(self._state.copy(), control, time, self._parameters)
        if isinstance(result, list | tuple):
            result = self._stack(result)
        result = self._group.library.asarray(result, dtype=self._group.real)
        if result.shape != shape and not (len(shape) == 1 and result.shape == (*shape, 1)):
            raise ModelError(
                f"{role} must return shape {shape} for {self._samples} samples, not {result.shape}."
            )
        return result.reshape(shape)


def _works_on_columns(model: Model) -> bool:
    """Whether each column of a batch gets what it gets alone, which `np.sum(x)` would spoil."""
    random, columns = np.random.default_rng(0), model.state_size + model.control_size + 1
    x = random.uniform(0.1, 1, (model.state_size, columns))
    u = random.uniform(model.low, model.high, (columns, model.control_size)).T
    for role in {"step", "cost", "terminal_cost"} & model._functions.keys():
        try:
            together = np.asarray(model._functions[role](x.copy(), u.copy(), 0.0, model.parameters))
            alone = np.stack([model._call(role, *pair, 0.0) for pair in zip(x.T, u.T, strict=True)])
            if not np.allclose(together.T, alone, rtol=1e-4, atol=1e-6, equal_nan=True):
                return False
        except Exception:  # the error from tracing says more
            return False
    return True
