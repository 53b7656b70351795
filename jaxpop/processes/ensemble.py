"""Running any process over many paths."""

from jaxpop.core.devices import map_blocks
from jaxpop.model.process import Params, Process, SampledBlock, Schedule, State, split_params
from jaxpop.random.streams import Stream


def run_ensemble(
    process: Process,
    stream: Stream,
    x: State,
    p: Params,
    schedule: Schedule,
    reset: tuple[str, ...] = (),
) -> SampledBlock:
    shared, own = split_params(p)

    def run(block: tuple[Stream, State, Params]) -> SampledBlock:
        return process.sample(block[0], block[1], {**shared, **block[2]}, schedule, reset)

    if not process.costly and len(schedule.times) == 1:
        return run((stream, x, own))
    return map_blocks(run, (stream, x, own), cpu_lanes=process.cpu_lanes)
