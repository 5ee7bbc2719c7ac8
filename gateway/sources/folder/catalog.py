"""Works out which invoices a folder's files make: copies, corrections, PDFs and what is paid."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

from msgspec import Struct
from msgspec.structs import replace

from gateway.infra.folder import FileState
from gateway.providers.files.document import DocumentSummary, readable_digest

MAX_NAMED_COPIES = 5


class ParsedFile(Struct, frozen=True, gc=False):
    """Holds what came of reading one file: a summary, or else a problem."""

    path: str
    state: FileState | None
    """This is None if the file could not be opened, so that the next walk tries it again."""
    summary: DocumentSummary | None = None
    problem: str | None = None
    is_pdf: bool = False
    is_plain_pdf: bool = False

    @property
    def name(self) -> str:
        """Returns the path as text that can be sent, even if its bytes are not UTF-8."""
        return os.fsencode(self.path).decode(errors="backslashreplace")


class CatalogEntry(Struct, frozen=True, gc=False):
    """Holds all that an invoice depends on, so that two entries are equal unless it has changed."""

    id: str
    file: ParsedFile
    pdf: ParsedFile | None
    is_paid: bool | None
    """This is None if the source has no paid folder."""
    original_id: str | None = None
    corrections: "tuple[CatalogEntry, ...]" = ()

    @property
    def corrected_ids(self) -> tuple[str, ...]:
        return self.file.summary.corrected_ids if self.file.summary else ()


class CatalogProblem(Struct, frozen=True, gc=False):
    """Stands in the list for files that give no invoice, so that sums are called incomplete."""

    id: str
    problem: str
    file_count: int = 1


Catalog = dict[str, CatalogEntry | CatalogProblem]


def build_catalog(files: Mapping[str, ParsedFile], paid_folder: str | None) -> Catalog:
    """Returns the invoices and the problems, in the order of their ids."""
    xml_by_pdf = _pair_plain_pdfs(files.values())
    plain_pdfs = {xml: files[pdf] for pdf, xml in xml_by_pdf.items()}
    copies = defaultdict[str, list[ParsedFile]](list)
    found: list[CatalogEntry | CatalogProblem] = []
    for file in sorted(files.values(), key=lambda file: (file.is_pdf, file.path)):
        if file.summary:
            copies[file.summary.id].append(file)
        elif file.path not in xml_by_pdf:
            problem = f"cannot use {file.name!r}: it {file.problem}"
            found.append(CatalogProblem(readable_digest(file.name, "file", file.name), problem))
    found += (_merge(id_, same, plain_pdfs, paid_folder) for id_, same in copies.items())
    catalog: Catalog = {one.id: one for one in sorted(found, key=lambda one: one.id)}
    return catalog | {entry.id: entry for entry in _link_corrections(catalog)}


def _pair_plain_pdfs(files: Collection[ParsedFile]) -> dict[str, str]:
    """Maps the path of each plain PDF to that of the XML file of the same name."""
    pdfs = sorted(file.path for file in files if file.is_plain_pdf and _has_suffix(file, ".pdf"))
    xmls = defaultdict[str, list[str]](list)
    for file in files if pdfs else ():
        if _has_suffix(file, ".xml"):
            xmls[_comparable_path(_stem(file.path))].append(file.path)
    pairs = {}
    for pdf in pdfs:
        alike = xmls.get(_comparable_path(_stem(pdf)), [])
        if len(alike) > 1:  # Letter case tells them apart, and they may be for different customers.
            alike = [xml for xml in alike if _stem(xml) == _stem(pdf)]
        if alike:
            pairs[pdf] = min(alike)
    return pairs


def _merge(
    native_id: str,
    copies: list[ParsedFile],
    plain_pdfs: Mapping[str, ParsedFile],
    paid_folder: str | None,
) -> CatalogEntry | CatalogProblem:
    if len({file.summary.content_digest for file in copies if file.summary}) > 1:
        names = ", ".join(repr(file.name) for file in copies[:MAX_NAMED_COPIES])
        if len(copies) > MAX_NAMED_COPIES:
            names += f" and {len(copies) - MAX_NAMED_COPIES} more"
        problem = f"has {len(copies)} files of one invoice that disagree, so none counts: {names}"
        return CatalogProblem(native_id, problem, len(copies))
    pdfs = [file for file in copies if file.is_pdf]
    pdfs += (plain_pdfs[file.path] for file in copies if file.path in plain_pdfs)
    is_paid = None
    if paid_folder is not None:
        prefix = _comparable_path(f"{paid_folder}/")
        is_paid = any(_comparable_path(file.path).startswith(prefix) for file in copies)
    return CatalogEntry(native_id, copies[0], next(iter(pdfs), None), is_paid)


def _link_corrections(catalog: Catalog) -> Iterator[CatalogEntry]:
    """Yields each correction whose original is there, and each such original, with their links."""
    invoices = {id_: one for id_, one in catalog.items() if isinstance(one, CatalogEntry)}
    corrections = defaultdict[str, list[CatalogEntry]](list)
    for entry in invoices.values():
        for original_id in filter(invoices.__contains__, entry.corrected_ids):
            corrections[original_id].append(entry)
            if len(entry.corrected_ids) == 1:
                yield replace(entry, original_id=original_id)
    for original_id, entries in corrections.items():
        yield replace(invoices[original_id], corrections=tuple(entries))


def _has_suffix(file: ParsedFile, suffix: str) -> bool:
    return file.path.lower().endswith(suffix)


def _stem(path: str) -> str:
    return path.rpartition(".")[0]


def _comparable_path(path: str) -> str:
    """Ignores letter case and how accents are composed, as macOS and Windows do."""
    return unicodedata.normalize("NFC", path).casefold()
