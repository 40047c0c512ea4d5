"""The registry of problem file formats, by name and alias."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from rydctl.common.errors import InputError
from rydctl.common.messages import find_closest_match, format_excerpt
from rydctl.problems.cost_convention import CostConvention
from rydctl.problems.raw_graph import RawGraph
from rydctl.problems.reading import (
    count_header_formats,
    edge_list,
    graph_files,
    lp_format,
    serialized_formats,
    vertex_tables,
)
from rydctl.problems.reading.matrix import read_matrix
from rydctl.problems.reading.source import ReaderInput


class _FileFormat(NamedTuple):
    """A file format's display title, reader function and aliases."""

    title: str
    reader: Callable[[ReaderInput], RawGraph]
    aliases: tuple[str, ...] = ()
    """Alternative names. As a file suffix, an alias resolves an ambiguous detection."""


FORMATS = {
    "dimacs": _FileFormat("DIMACS", count_header_formats.read_dimacs, ("col", "clq", "pace", "gr")),
    "rudy": _FileFormat("rudy", count_header_formats.read_rudy, ("gset", "rud")),
    "biqmac": _FileFormat(
        "BiqMac", partial(count_header_formats.read_triangular_qubo, CostConvention(maximise=False))
    ),
    "mqlib": _FileFormat(
        "MQLib",
        partial(count_header_formats.read_triangular_qubo, count_header_formats.MQLIB_CONVENTION),
    ),
    "orlib": _FileFormat("OR-Library", count_header_formats.read_orlib, ("orlibrary",)),
    "qoblib": _FileFormat("QOBLIB", count_header_formats.read_qoblib, ("qs",)),
    "metis": _FileFormat("METIS", count_header_formats.read_metis),
    "mtx": _FileFormat("Matrix Market", count_header_formats.read_matrix_market, ("matrixmarket",)),
    "graphml": _FileFormat("GraphML", graph_files.read_xml),
    "gml": _FileFormat("GML", graph_files.read_gml),
    "gexf": _FileFormat("GEXF", graph_files.read_xml),
    "pajek": _FileFormat("Pajek", graph_files.read_pajek, ("net",)),
    "json": _FileFormat("JSON", serialized_formats.read_json, ("nodelink", "bqpjson")),
    "graph6": _FileFormat("graph6", graph_files.read_graph6, ("g6", "sparse6", "s6")),
    "qbsolv": _FileFormat("qbsolv", count_header_formats.read_qbsolv, ("qubo",)),
    "coo": _FileFormat("dimod's COO", edge_list.read_coo),
    "lp": _FileFormat("LP", lp_format.read_lp),
    "numpy": _FileFormat("NumPy", serialized_formats.read_numpy, ("npy", "npz")),
    "edges": _FileFormat("an edge list", edge_list.read_edge_list, ("edgelist", "el")),
    "adjlist": _FileFormat("an adjacency list", edge_list.read_adjacency_list),
    "matrix": _FileFormat("a matrix", read_matrix, ("adjacency", "adjacencymatrix")),
    "coordinates": _FileFormat("coordinates", vertex_tables.read_coordinates, ("coords", "points")),
}
FORMAT_BY_ALIAS = {
    alias: name for name, entry in FORMATS.items() for alias in (name, *entry.aliases)
}


def resolve_format_name(name: str) -> str | None:
    """Return the key in `FORMATS` for a name or alias, or raise `InputError` if it is unknown.

    Return None for "excel", "xlsx" and "dimod", whose layout must still be detected.
    """
    normalized_name = "".join(filter(str.isalnum, str(name).lower()))
    if normalized_name in ("excel", "xlsx", "dimod"):  # Each can contain several layouts.
        return None
    if normalized_name not in FORMAT_BY_ALIAS:
        closest_alias = find_closest_match(normalized_name, FORMAT_BY_ALIAS)
        raise InputError(
            f"Unknown format {format_excerpt(name)}. "
            + (f"Did you mean {FORMAT_BY_ALIAS[closest_alias]}? " if closest_alias else "")
            + f"Choose one of {', '.join(FORMATS)}, or omit it."
        )
    return FORMAT_BY_ALIAS[normalized_name]
