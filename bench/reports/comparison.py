"""Injected against diagnosed, in words: for the terminal, reports and failed tests alike."""

from diagnosis import Diagnosis, Outcome, Verdict
from recordings import FAULT_KINDS, Fault


def comparison(diagnosis: Diagnosis) -> tuple[list[str], list[list[str]]]:
    """Headings and rows. Where the truth is unknown, the verdicts alone."""
    if (score := diagnosis.score) is None:
        return ["Diagnosed", "Began"], [[_said(v), moment(v.onset_s)] for v in diagnosis.verdicts]
    rows = [[_injected(o.fault), _said(o.verdict), _result(o)] for o in score.outcomes]
    rows += [["", _said(verdict), "false alarm"] for verdict in score.unmatched]
    return ["Injected", "Diagnosed", "Result"], rows


def _what(fault: Fault | Verdict, start_s: float, end_s: float | None) -> str:
    kind = FAULT_KINDS[fault.kind]
    size = "" if fault.size is None else f"{fault.size:.3g} {kind.unit or 'ohm'}, "
    until = "" if end_s is None else f" to {moment(end_s)}"
    return f"{fault.kind}, {kind.place} {fault.location}\n{size}{moment(start_s)}{until}"


def _injected(fault: Fault) -> str:
    unconfirmed = fault.commanded_s is not None and fault.confirmed_s is None
    return (
        _what(fault, fault.start_s, fault.end_s) + "\n(not confirmed by measurement)" * unconfirmed
    )


def _said(verdict: Verdict | None) -> str:
    if verdict is None:
        return ""
    own = (verdict.kind, verdict.location)
    others = [f"{kind} {place}" for kind, place in verdict.candidates if (kind, place) != own]
    more = f" and {len(others) - 3} more" if len(others) > 3 else ""
    text = _what(verdict, verdict.time_s, verdict.cleared_s)
    return f"{text}\nor {', '.join(others[:3])}{more}" if others else text


def _result(outcome: Outcome) -> str:
    if outcome.result != "found":
        return outcome.result.replace("_", " ")
    text = f"found in {moment(outcome.delay_s)}"
    if outcome.visible_delay_s != outcome.delay_s:
        text += f"\n({moment(outcome.visible_delay_s)} once visible)"
    if outcome.size_error is not None:
        text += f"\nsize {100 * outcome.size_error:.1f} % off"
    return text


def moment(time_s: float | None) -> str:
    """Write seconds, with hours beside them where the plots' axes would be in hours."""
    if time_s is None:
        return ""
    return f"{round(time_s, 4):.10g} s" + (f" ({time_s / 3600:.1f} h)" if time_s >= 10_800 else "")
