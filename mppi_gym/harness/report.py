"""A run's report: tables for the terminal, two CSV files and one HTML page."""

from pathlib import Path

from mppi_gym import _checks
from mppi_gym.errors import StorageError
from mppi_gym.harness import statistics, tables, video
from mppi_gym.harness.encoding import VideoSettings
from mppi_gym.harness.episode import Episode
from mppi_gym.harness.folder import RunFolder, write_whole
from mppi_gym.harness.page import html_page
from mppi_gym.harness.results import Results
from mppi_gym.harness.statistics import Comparison, Summary

_PAGE_VIDEO = VideoSettings(width=640, height=360)


def write_report(
    path: Path, *, baseline: str | None = None, videos: int = 6, progress: bool = True
) -> tuple[str, list[Path]]:
    """The text for the terminal, and the files written into the run folder.

    Args:
        baseline: The agent that the others are compared with.
        videos: Draw the first episode of up to this many cells, unless it has a video already.
    """
    videos = _checks.count("videos", videos, at_least=0)
    folder = RunFolder(path)
    episodes = folder.episodes()
    if not episodes:
        raise StorageError(f"{path} has no finished episode yet.")
    if baseline is not None:
        _checks.choice("baseline", baseline, list(dict.fromkeys(e.agent for e in episodes)))
    results = Results(episodes, path)
    summaries, comparisons = results.summary(), results.comparisons(baseline)

    planned = len(folder.cells) * len(folder.seeds)
    warnings = []
    if len(episodes) < planned:
        warnings.append(
            f"This run is unfinished: {len(episodes):,} of {planned:,} episodes. "
            "Its command resumes it."
        )
    files = [path / "summary.csv", path / "differences.csv", path / "report.html"]
    write_whole(files[0], tables.as_csv(Summary, summaries))
    write_whole(files[1], tables.as_csv(Comparison, comparisons))
    try:
        wanted = _without_video(folder, episodes, videos)
        video.render_episodes(folder, wanted, _PAGE_VIDEO, progress=progress)
    except StorageError as error:
        warnings.append(f"Some videos are missing. {error}")
    rest = [tables.comparison_table(comparisons), tables.error_table(episodes)]
    shown = [tables.summary_table(summaries, full=True), *rest]
    write_whole(files[2], html_page(folder, episodes, shown, " ".join(warnings)).encode())
    text = tables.as_text([tables.summary_table(summaries, full=False), *rest])
    return "\n\n".join([text, *warnings]), files


def _without_video(folder: RunFolder, episodes: list[Episode], limit: int) -> list[Episode]:
    """First episodes, taken from each task in turn so that every task gets its share."""
    ranked = []
    seen: dict[str, int] = {}
    for (task, _), group in statistics.by_cell(episodes).items():
        if video.can_draw(folder, group[0]):
            seen[task] = rank = seen.get(task, 0) + 1
            ranked.append((rank, group[0]))
    return [
        episode
        for _, episode in sorted(ranked, key=lambda pair: pair[0])[:limit]
        if not any(video.video_path(folder, episode, kind).exists() for kind in ("mp4", "gif"))
    ]
