"""What a fit's user must be told about its delays, and about the events that its states set off."""

from collections.abc import Iterator

from qlpspline.model.fit import Fit

_AT_REACH = 0.999


def warnings(fit: Fit) -> Iterator[str]:
    yield from _short_history(fit)
    yield from _idle_events(fit)


def _short_history(fit: Fit) -> Iterator[str]:
    schedule = fit.design.experiment.schedule
    for (clock, read, _), reach in zip(schedule.delays, schedule.reaches, strict=True):
        if (
            schedule.free_in(clock)
            and (schedule.times_of(clock, fit.estimate.theta).time > _AT_REACH * reach).any()
        ):
            yield (
                f"The delay of {fit.design.system.states[read[0]]} is as long as its history allows, and may "
                "be longer. Give earlier values, or start later with domain=(start, None)."
            )


def _idle_events(fit: Fit) -> Iterator[str]:
    problem = fit.estimate.problem
    if problem.triggers is None or fit.estimate.failure:
        return
    maps = [each.function for each in problem.events.maps] if problem.events else []
    tests = [event.when for event in fit.design.spec.events if event.when]
    for test, after in zip(tests, problem.triggers.maps, strict=True):
        if not any(each is after for each in maps):
            yield (
                f"The event with when={test!r} never acts on the fitted curves. It acts when its test turns "
                "true, and not where that holds from the start."
            )
