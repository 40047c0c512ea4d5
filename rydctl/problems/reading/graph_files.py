"""Readers for GML, Pajek, GraphML, GEXF, and nauty's graph6 and sparse6.

Of networkx's readers, only that for sparse6 is used. Its GML reader rejects duplicate edges, and
parses a weight of 1e-05 as 1. Its Pajek reader drops weights that it cannot parse, and misreads
neighbour lists. Its XML readers ignore default weights, expand entities and report no line numbers.
"""

import html
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any, NoReturn
from xml.etree.ElementTree import Element, SubElement, TreeBuilder
from xml.parsers import expat

import numpy as np

from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.common.messages import format_excerpt
from rydctl.common.numbers import is_number, is_unsigned_integer, to_float
from rydctl.common.syntax import check_nesting_depth
from rydctl.common.tables import split_words
from rydctl.problems.attributed_graph import (
    AttributedGraph,
    Attributes,
    fill_raw_graph,
    fill_raw_graph_by_label,
)
from rydctl.problems.raw_graph import RawGraph, check_graph_size
from rydctl.problems.reading.count_header_formats import build_syntax_error
from rydctl.problems.reading.source import ReaderInput

GML_HEADER_PATTERN = re.compile(r"^(?:[^#%\n]{0,200}?[ \t])??(graph)\s{0,200}\[", re.I | re.M)
_GML_TOKEN_PATTERN = re.compile(
    r'\s*+(?:#.*+\s*+)*+(?:(\])|([^\s\[\]"#]++)\s*+(?:#.*+\s*+)*+(\[|"[^"]*+"|[^\s\[\]"#]++)|(\S)|$)'
)
_LINE_NUMBER_ATTRIBUTE = " line"
PAJEK_HEADER_PATTERN = re.compile(r"^[ \t]*\*vertices[ \t]+(\d{1,18})", re.I | re.M)
_PAJEK_SECTIONS = ("*vertices", "*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")
_UNSUPPORTED_ELEMENTS = (
    ("graph//graph", "contains a nested graph, which is unsupported. Ungroup its vertices"),
    ("graph/hyperedge", "contains a hyperedge, which is unsupported. Use edges with two endpoints"),
    ("graph[@mode='dynamic']", "declares a dynamic graph, which is unsupported. Export a snapshot"),
)
_GRAPH6_HEADER_PATTERN = re.compile(r">>(graph|sparse)6<<")
_GRAPH6_CODE_PATTERN = re.compile(r":?[?-~]+")


def read_gml(source: ReaderInput) -> RawGraph:
    """Parse GML text into an element tree, and read the selected graph."""
    header_match = GML_HEADER_PATTERN.search(source.text)
    text = source.text
    open_blocks = [Element("gml")]
    line_number = 1
    counted_offset = 0
    for token in _GML_TOKEN_PATTERN.finditer(text, header_match.start(1) if header_match else 0):
        closing_bracket, key, value, invalid_token = token.groups()
        if closing_bracket and len(open_blocks) > 1:
            open_blocks.pop()
            continue
        if not (closing_bracket or key or invalid_token):
            break
        key = key and key.lower()
        attributes = open_blocks[-1].attrib
        is_duplicate_key = key in ("id", "source", "target", "weight") and key in attributes
        if key and value != "[" and key not in ("graph", "node", "edge") and not is_duplicate_key:
            value = html.unescape(value[1:-1]) if value[0] == '"' else value
            # networkx writes a tuple by repeating its key.
            attributes[key] = (
                f"{attributes[key]} {value}" if key == "pos" and key in attributes else value
            )
            continue
        line_number += text.count("\n", counted_offset, token.end())
        counted_offset = token.end()
        if value != "[":
            raise InputError(
                f"Line {line_number}: duplicate or unexpected token "
                f"{format_excerpt(key or closing_bracket or invalid_token)}. "
                "Correct it, and check that the file is complete."
            )
        open_blocks.append(
            SubElement(open_blocks[-1], key, {_LINE_NUMBER_ATTRIBUTE: str(line_number)})
        )
        check_nesting_depth(len(open_blocks))
    if len(open_blocks) > 1:
        raise InputError(
            f"The block opened on line {open_blocks[-1].get(_LINE_NUMBER_ATTRIBUTE)} is not "
            "closed. Check that the file is complete."
        )
    return _read_element_tree(open_blocks[0], source)


def read_pajek(source: ReaderInput) -> RawGraph:
    """Read a Pajek network with edge, arc, neighbour-list or matrix sections."""
    header_match = PAJEK_HEADER_PATTERN.search(source.text)
    if not header_match:
        raise InputError("The line `*Vertices COUNT` is missing. Add it above the data.")
    vertex_count = int(header_match[1])
    check_graph_size(vertex_count=vertex_count)
    vertices: dict[str, Attributes] = {str(j + 1): {} for j in range(vertex_count)}
    graph = AttributedGraph()
    section = "*vertices"
    matrix_row_count = 0
    header_line_number = source.text.count("\n", 0, header_match.start()) + 1
    for line_number, content in enumerate(
        source.text.split("\n")[header_line_number:], header_line_number + 1
    ):
        cells = split_words(content)
        if not cells or cells[0].startswith(("%", "#", "//")):
            continue
        if cells[0].startswith("*"):
            section = cells[0].lower()
            if section not in _PAJEK_SECTIONS[1:]:
                raise build_syntax_error(
                    line_number, cells, "*Edges, *Arcs, *Edgeslist, *Arcslist or *Matrix"
                )
        elif section == "*vertices" and vertices.get(cells[0]) == {}:
            vertices[cells[0]] = _parse_pajek_vertex(cells)
        elif section == "*matrix" and len(cells) == vertex_count:
            matrix_row_count += 1
            nonzero_cells = ((k, cell) for k, cell in enumerate(cells, 1) if to_float(cell) != 0)
            graph.edges += [
                (str(matrix_row_count), str(k), {"weight": cell}, line_number)
                for k, cell in nonzero_cells
            ]
        elif section.endswith("list"):
            graph.edges += [(cells[0], neighbor, {}, line_number) for neighbor in cells[1:]]
        elif section in ("*edges", "*arcs") and len(cells) > 1 and is_unsigned_integer(cells[1]):
            # The weight is optional before style pairs such as `c Blue`; two numbers are an error.
            if len(cells) > 3 and is_number(cells[2]) and is_number(cells[3]):
                raise build_syntax_error(line_number, cells, "`U V WEIGHT`")
            has_style_only = len(cells) > 3 and cells[2].isalpha() and len(cells) % 2 == 0
            attributes = {"weight": cells[2]} if len(cells) > 2 and not has_style_only else {}
            graph.edges.append((cells[0], cells[1], attributes, line_number))
        else:
            raise build_syntax_error(
                line_number,
                cells,
                f"a new entry of {section.title()} for "
                f"{format_count(vertex_count, 'vertex', 'vertices')}: an unlisted vertex number "
                "under *Vertices, one value per vertex under *Matrix, or `U V [WEIGHT]` with "
                "integer vertex numbers under *Edges and *Arcs",
            )
    if section == "*vertices" or matrix_row_count not in (0, vertex_count):
        detail = (
            "no *Edges, *Arcs or *Matrix line follows *Vertices"
            if section == "*vertices"
            else f"*Matrix has {format_count(matrix_row_count, 'row')}; expected {vertex_count:,}"
        )
        raise InputError(
            f"The edge section is missing or incomplete: {detail}. Check that the file is complete."
        )
    graph.vertices = [(vertex_id, attributes, 0) for vertex_id, attributes in vertices.items()]
    return fill_raw_graph_by_label(RawGraph(is_matrix=matrix_row_count > 0), graph, source)


def _parse_pajek_vertex(cells: list[str]) -> Attributes:
    """Return the attributes in the `cells` of a Pajek vertex line, including `label` and `pos`.

    The line is `ID LABEL X Y Z SHAPE`, followed by name-value pairs. Trailing fields are optional.
    """
    trailing_cells = cells[2:]
    coordinate_count = next(
        (j for j, cell in enumerate(trailing_cells) if not is_number(cell)), len(trailing_cells)
    )
    attribute_cells = trailing_cells[
        coordinate_count + (len(trailing_cells) - coordinate_count) % 2 :
    ]
    attributes: Attributes = dict(zip(attribute_cells[::2], attribute_cells[1::2], strict=True))
    return attributes | {
        "label": cells[1] if len(cells) > 1 else None,
        "pos": trailing_cells[:coordinate_count],
    }


def _read_element_tree(root: Element, source: ReaderInput) -> RawGraph:
    """Read the selected graph from a GML, GraphML or GEXF tree, which differ only in naming."""
    graphs = root.findall("graph")
    graph = graphs[source.select_graph_index(len(graphs))]
    for path, message in _UNSUPPORTED_ELEMENTS:
        for element in root.iterfind(path):
            raise InputError(f"Line {element.get(_LINE_NUMBER_ATTRIBUTE)} {message}.")
    keys = [(key.get("for", "all"), key) for key in root.iterfind("key")]
    keys += [
        (declaration.get("class", ""), key)
        for declaration in graph.iterfind("attributes")
        for key in declaration
    ]

    def iter_elements(tag: str, *required_names: str) -> Iterator[Any]:
        """Yield the `required_names` values, attributes and line number of each `tag` element."""
        keys_by_id = {
            _require_attribute(key, "id"): key for domain, key in keys if domain in (tag, "all")
        }
        names = {
            key_id: key.get("attr.name", key.get("title", key_id))
            for key_id, key in keys_by_id.items()
        }
        default_texts = {
            names[key_id]: key.findtext("default", "").strip() for key_id, key in keys_by_id.items()
        }
        defaults: Attributes = {name: value for name, value in default_texts.items() if value}
        for element in graph.iter(tag):
            attributes = defaults | element.attrib | {child.tag: child.attrib for child in element}
            data_elements = chain(element.findall("data"), *element.findall("attvalues"))
            for data_element in data_elements if root.tag != "gml" else ():
                key = (
                    data_element.get("for")
                    or data_element.get("key")
                    or _require_attribute(data_element, "id")
                )
                attributes[names.get(key, key)] = (
                    data_element.get("value", data_element.text or "").strip() or None
                )
            for geometry in element.iter("Geometry"):  # yEd stores the position here.
                attributes["position"] = geometry.attrib
            yield (
                *(_require_attribute(element, name) for name in required_names),
                attributes,
                int(element.attrib[_LINE_NUMBER_ATTRIBUTE]),
            )

    attributed_graph = AttributedGraph(
        list(iter_elements("node", "id")), list(iter_elements("edge", "source", "target"))
    )
    attributed_graph.is_directed = "directed" in (
        graph.get("edgedefault"),
        graph.get("defaultedgetype"),
    )
    attributed_graph.is_directed |= graph.get("directed") == "1"
    attributed_graph.is_multigraph = (
        graph.get("multigraph") == "1" or '"networkx_key"' in source.text
    )
    attributed_graph.attributes = next(iter_elements("graph"))[0]
    return (fill_raw_graph if root.tag == "graphml" else fill_raw_graph_by_label)(
        RawGraph(), attributed_graph, source
    )


def _require_attribute(element: Element, name: str) -> str:
    """Return the attribute `name` of `element`, or raise `InputError` if it is missing."""
    if name not in element.attrib:
        raise InputError(
            f"The element on line {element.get(_LINE_NUMBER_ATTRIBUTE)} has no attribute {name}. "
            "Add it."
        )
    return element.attrib[name]


def read_xml(source: ReaderInput) -> RawGraph:
    """Read a GraphML or GEXF file. Namespace prefixes vary between writers, and are ignored."""
    builder = TreeBuilder()
    parser = expat.ParserCreate()
    open_tags = []

    def start_element(tag: str, attributes: dict[str, str]) -> None:
        open_tags.append(tag.rpartition(":")[2])
        check_nesting_depth(len(open_tags))
        if open_tags[0] not in ("graphml", "gexf"):
            raise_input_error(
                f"has the root element <{tag[:40]}>, not <graphml>. Export the graph as GraphML."
            )
        builder.start(
            open_tags[-1], attributes | {_LINE_NUMBER_ATTRIBUTE: str(parser.CurrentLineNumber)}
        )

    def raise_input_error(message: str) -> NoReturn:
        raise InputError(f"Line {parser.CurrentLineNumber} {message}") from None

    parser.StartElementHandler = start_element
    parser.CharacterDataHandler = builder.data
    parser.EndElementHandler = lambda _: builder.end(open_tags.pop())
    parser.EntityDeclHandler = lambda *_: raise_input_error(
        "declares an XML entity, which is unsupported. Replace the entity by its text."
    )
    try:
        # Remove the XML declaration, because the text is already decoded.
        parser.Parse(re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", source.text), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise_input_error(
            f"is not valid XML ({cause}). Correct it, and check that the file is complete."
        )
    return _read_element_tree(builder.close(), source)


def is_graph6_text(text: str) -> bool:
    """Return whether `text` appears to be in graph6 or sparse6 format."""
    if _GRAPH6_HEADER_PATTERN.search(text, 0, 200):
        return True
    codes = [code for _, code in _list_graph6_lines(text[:2000])]
    # A list of words uses the same characters, but rarely has the length that its first encodes.
    if not codes or not all(map(_GRAPH6_CODE_PATTERN.fullmatch, codes)):
        return False
    first_code = codes[0]
    vertex_count = ord(codes[0][0]) - 63
    is_word = first_code.isalpha() and first_code[1:] == first_code[1:].lower()
    return not is_word or len(first_code) == 1 + (vertex_count * (vertex_count - 1) // 2 + 5) // 6


def read_graph6(source: ReaderInput) -> RawGraph:
    """Read the selected line of a graph6 or sparse6 file."""
    lines = _list_graph6_lines(source.text)
    raw_graph = RawGraph()
    line_number, code = lines[source.select_graph_index(len(lines))]
    invalid_code_error = InputError(
        f"Line {line_number} is not a valid graph6 or sparse6 graph. Check that it is complete."
    )
    if not _GRAPH6_CODE_PATTERN.fullmatch(code):
        raise invalid_code_error
    sextets = np.frombuffer(code.lstrip(":").encode("ascii"), dtype=np.uint8) - 63
    prefix_length, digit_count = (
        (0, 1) if sextets[0] < 63 else (1, 3) if list(sextets[1:2]) < [63] else (2, 6)
    )
    vertex_count = sum(
        int(sextet) << 6 * j
        for j, sextet in enumerate(sextets[prefix_length : prefix_length + digit_count][::-1])
    )
    edge_data = sextets[prefix_length + digit_count :]
    if len(sextets) < prefix_length + digit_count:
        raise invalid_code_error
    raw_graph.set_numbered_vertices(vertex_count, 0)
    if code.startswith(":"):
        import networkx as nx

        check_graph_size(
            edge_count=6 * len(edge_data) // (vertex_count.bit_length() + 1) - vertex_count
        )
        graph = nx.from_sparse6_bytes(code.encode("ascii"))
        raw_graph.is_multigraph = graph.is_multigraph()
        pairs = list(graph.edges())
    else:
        bit_count = vertex_count * (vertex_count - 1) // 2
        if len(edge_data) != (bit_count + 5) // 6:
            raise invalid_code_error
        check_graph_size(edge_count=int(np.bitwise_count(edge_data).sum()))
        # networkx visits every pair of vertices in Python, which takes minutes for large graphs.
        nonzero_indices = np.flatnonzero(edge_data)
        byte_indices, bit_indices = np.nonzero(
            np.unpackbits(edge_data[nonzero_indices, None], axis=1)[:, 2:]
        )
        pair_indices = 6 * nonzero_indices[byte_indices] + bit_indices
        if (pair_indices >= bit_count).any():
            raise invalid_code_error
        column_starts = np.cumsum(np.arange(vertex_count))
        column_indices = np.searchsorted(column_starts, pair_indices, side="right") - 1
        pairs = list(
            zip(
                (pair_indices - column_starts[column_indices]).tolist(),
                (column_indices + 1).tolist(),
                strict=True,
            )
        )
    for first_vertex, second_vertex in pairs:
        raw_graph.add_edge(str(first_vertex), str(second_vertex), None, line_number)
    return raw_graph


def _list_graph6_lines(text: str) -> list[tuple[int, str]]:
    """Return the line number and code of each line that is not empty or a comment."""
    stripped_lines = (line.strip() for line in _GRAPH6_HEADER_PATTERN.sub("", text).split("\n"))
    return [
        (line_number, code)
        for line_number, code in enumerate(stripped_lines, 1)
        if code and code[0] not in "#%"
    ]
