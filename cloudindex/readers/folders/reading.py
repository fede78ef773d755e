"""What becomes of one file of a source: it gives clouds, is passed over, or is broken."""

from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace

from cloudindex.base.cloud import check_dimension
from cloudindex.base.flags import option
from cloudindex.errors import ArgumentError, MissingExtraError, ReadError
from cloudindex.readers.base import Cloud, File, Malformed, ReadOptions
from cloudindex.readers.files import SideFileError, read_file
from cloudindex.readers.folders.tally import Tally
from cloudindex.readers.folders.walk import FileEntry
from cloudindex.readers.formats.tokens import decoded
from cloudindex.readers.side_data import LIST, doubt_by_name, doubt_by_values, is_prose, listed_words, proven_word

TABLES = (".npy", ".txt", ".csv", ".tsv", ".xyz", ".pts", ".asc")
"""Formats that hold any numbers under no name but the file's."""


def _is_passed_over(entry: FileEntry, file: File, options: ReadOptions, tally: Tally) -> bool:
    """Leave out a file if both its name and its values say that it holds no cloud."""
    words = [word for word in listed_words(entry.name) if word not in options.asked_for]
    with suppress(ReadError, Malformed, OSError):  # Reading it as a cloud reports any fault.
        if words and file.suffix == ".txt" and is_prose(words, decoded(file.contents())):
            tally.passed_over[entry.name] = "it is text about the files"
        elif words and (
            word := proven_word(words, (own.points for own in read_file(file, replace(options, columns="all"))))
        ):
            remedy = f"{option('include')} '*{word}*' takes them"
            tally.leave_out(entry.name, f"{LIST[word].name}, by their name and values; {remedy}")
    return entry.name in tally.passed_over


def clouds_of(
    entry: FileEntry,
    file: File,
    options: ReadOptions,
    tally: Tally,
    dimension: int | None,
    strict: bool = False,
    any_dimension: bool = False,
) -> Generator[Cloud, None, None]:
    """The usable clouds of a file. All else goes to the tally, or is raised if `strict`.

    `dimension` is that of the source, once it is known. With `any_dimension`, the caller checks that of plain clouds.
    """

    def skip(key: str, error: Exception) -> None:
        if (strict or isinstance(error, MissingExtraError)) and not entry.optional:
            raise error
        tally.skipped[f"{entry.name}/{key}" if key else entry.name] = str(error)

    name = entry.name.lower().removesuffix(".gz")
    if options.walking and name.endswith(TABLES) and _is_passed_over(entry, file, options, tally):
        return
    may_be_side_data = options.walking and name.endswith((*TABLES, ".npz", ".bin"))
    cloud: Cloud | None = None
    left_out = dict[str, str]()
    try:
        for cloud in read_file(file, options, skip, left_out):
            doubt = doubt_by_name(name, cloud.points) if may_be_side_data else ""
            if dimension not in (None, cloud.points.shape[1]) and doubt:
                tally.leave_out(entry.name, f"it is not {dimension}-D, and may hold {doubt}")
                return
            try:
                if dimension and (entry.optional or not any_dimension):
                    check_dimension(cloud.points.shape, f"{file} {cloud.key}".strip(), dimension, "the index")
            except ArgumentError as error:
                skip(cloud.key, error)
                continue
            if may_be_side_data and dimension and not cloud.key.strip("0123456789"):
                doubt = doubt or doubt_by_values(cloud.points)
            tally.count(entry.name, cloud, doubt, left_out)
            yield cloud
    except (ReadError, MissingExtraError) as error:
        if isinstance(error, SideFileError) and options.walking:
            tally.passed_over[entry.name] = error.cause
        else:
            skip("", ReadError(f"{error} Its clouds up to {cloud.key} were readable.") if cloud else error)
