"""Finding nodes: by the names that plant.toml gives them, and by browsing."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from asyncua import Client, ua

from loopmonitor import InputError, SourceError, TagInfo
from loopmonitor_opcua._session import status_name
from loopmonitor_opcua._settings import OpcUaSettings

# Nodes in one request. Small controllers refuse much more, and `in_batches` halves it for the smallest.
_BATCH = 100
_NODE_ID = re.compile(r"(?:ns=\d+;|nsu=(?P<uri>[^;]*);)?(?P<identifier>[isgb]=.+)", re.DOTALL)
_ABSENT = ("BadNodeIdUnknown", "BadNodeIdInvalid", "BadAttributeIdInvalid", "BadUserAccessDenied")
# Folders of the server's own housekeeping: the standard's, and Kepware's.
_HOUSEKEEPING = re.compile(r"HA Configuration|_(System|Statistics|Hints|CommunicationSerialization)")
_HISTORY_READ = 1 << 2


class TooManyNodes(InputError):
    """A browse went past its limit."""


@dataclass
class Variable:
    node: Any
    path: str
    units_node: Any = None


async def in_batches(ask: Any, items: Sequence[Any], size: int = _BATCH) -> list[Any]:
    results: list[Any] = []
    while len(results) < len(items):
        batch = items[len(results) : len(results) + size]
        try:
            answers = await ask(batch)
        except ua.UaStatusCodeError as error:
            if size == 1 or status_name(error) not in ("BadTooManyOperations", "BadNoContinuationPoints"):
                raise
            size //= 2
            continue
        if len(answers) != len(batch):
            raise SourceError(f"the server answered for {len(answers)} of {len(batch)} nodes")
        results += answers
    return results


async def _attribute(client: Client, nodes: Sequence[Any], attribute: Any) -> list[Any]:
    """One attribute of each node; None where the node has no such thing."""
    found = await in_batches(lambda batch: client.uaclient.read_attributes(batch, attribute), nodes)
    for item in found:
        if attribute == ua.AttributeIds.NodeClass and item.StatusCode and item.StatusCode.name not in _ABSENT:
            item.StatusCode.check()  # a server in trouble must not pass for one that lacks the tag
    return [item.Value.Value if item.Value else None for item in found]


def _parse(tag: str, namespaces: Sequence[str]) -> list[Any]:
    """The node ids that `tag` could mean."""
    if not (match := _NODE_ID.fullmatch(tag)):
        return [ua.NodeId(tag, index) for index in range(1, len(namespaces))]
    if (uri := match["uri"]) is not None:
        uri = uri if uri in namespaces else unquote(uri)
        if uri not in namespaces:
            return []
        tag = f"ns={namespaces.index(uri)};{match['identifier']}"
    try:
        node = ua.NodeId.from_string(tag)
    except ua.UaError:
        return []
    fits = not isinstance(node.Identifier, int) or 0 <= node.Identifier < 2**32
    return [node] if fits and node.NamespaceIndex < len(namespaces) else []


async def resolve(client: Client, tags: Iterable[str]) -> dict[str, Any]:
    """The NodeId of each tag that names a variable; the others are left out.

    A tag is `ns=2;s=FIC101.PV`, `nsu=urn:plant;s=FIC101.PV`, or a bare string identifier that only one
    namespace holds. Resolve again after reconnecting: a restart may renumber the namespaces.
    """
    namespaces = await client.get_namespace_array()
    pairs = [(tag, node) for tag in dict.fromkeys(tags) for node in _parse(tag, namespaces)]
    classes = await _attribute(client, [node for _, node in pairs], ua.AttributeIds.NodeClass)
    found = defaultdict(list)
    for (tag, node), node_class in zip(pairs, classes, strict=True):
        if node_class == ua.NodeClass.Variable:
            found[tag].append(node)
    for tag, nodes in found.items():
        if len(nodes) > 1:
            choices = " or ".join(_name(node, namespaces) for node in nodes)
            raise InputError(f"the tag {tag} is in several namespaces; write {choices}")
    return {tag: nodes[0] for tag, nodes in found.items()}


def _name(node: Any, namespaces: Sequence[str]) -> str:
    """A node id by its namespace's URI, which unlike the index outlives a restart."""
    if not 0 < node.NamespaceIndex < len(namespaces):
        return str(node.to_string())
    uri = namespaces[node.NamespaceIndex].replace("%", "%25").replace(";", "%3B")
    return f"nsu={uri};{node.to_string().partition(';')[2]}"


async def _children(client: Client, nodes: Sequence[Any], limit: int) -> list[list[Any]]:
    async def ask(batch: Sequence[Any]) -> list[list[Any]]:
        wanted = [
            ua.BrowseDescription(
                NodeId=node,
                BrowseDirection=ua.BrowseDirection.Forward,
                ReferenceTypeId=ua.NodeId(ua.ObjectIds.HierarchicalReferences),
                IncludeSubtypes=True,
                NodeClassMask=ua.NodeClass.Object | ua.NodeClass.Variable,
                ResultMask=ua.BrowseResultMask.All,
            )
            for node in batch
        ]
        pages = await client.uaclient.browse(ua.BrowseParameters(NodesToBrowse=wanted))
        # Finish the open continuation points first, so that a refusal below leaves none behind.
        references = [await _follow(client, page, limit) for page in pages]
        for page in pages:
            if page.StatusCode.name not in _ABSENT:
                page.StatusCode.check()
        return references

    return await in_batches(ask, nodes)


async def _follow(client: Client, page: Any, limit: int) -> list[Any]:
    references = list(page.References or ())
    for _ in range(limit):
        if not page.ContinuationPoint:
            return references
        if len(references) > limit:
            break
        following = ua.BrowseNextParameters(False, [page.ContinuationPoint])
        (page,) = await client.uaclient.browse_next(following)
        page.StatusCode.check()
        references += page.References or ()
    raise _too_many(limit)


def _too_many(limit: int) -> TooManyNodes:
    return TooManyNodes(
        f"browsing met more than {limit:,} nodes; set `root` to the folder that holds the loops, "
        "list the loops, or raise `max_nodes`"
    )


async def browse(client: Client, settings: OpcUaSettings, limit: int) -> list[Variable]:
    """The variables under the source's root, each by its shortest path."""
    roots = [ua.NodeId(ua.ObjectIds.ObjectsFolder)]
    if settings.root:
        roots = _parse(settings.root, await client.get_namespace_array())
    classes = await _attribute(client, roots, ua.AttributeIds.NodeClass)
    level = {node: "" for node, node_class in zip(roots, classes, strict=True) if node_class}
    if not level:
        raise InputError(f"root: the server has no node {settings.root}")
    if settings.root:  # it may be a loop itself
        names = await _attribute(client, list(level), ua.AttributeIds.BrowseName)
        level = {node: f"{name.Name}/" for node, name in zip(level, names, strict=True)}
    seen, variables = set(level), dict[Any, Variable]()
    while level:
        parents, level = level, {}
        for parent, references in zip(parents, await _children(client, list(parents), limit), strict=True):
            for reference in references:
                target, name = reference.NodeId, reference.BrowseName.Name or ""
                node = ua.NodeId(target.Identifier, target.NamespaceIndex)
                if parent in variables and reference.ReferenceTypeId == ua.NodeId(ua.ObjectIds.HasProperty):
                    if name == "EngineeringUnits":
                        variables[parent].units_node = node
                    continue
                foreign = node.NamespaceIndex == 0 or getattr(target, "ServerIndex", 0)
                if node in seen or foreign or _HOUSEKEEPING.fullmatch(name):
                    continue
                seen.add(node)
                level[node] = f"{parents[parent]}{name}/"
                if reference.NodeClass == ua.NodeClass.Variable:
                    variables[node] = Variable(node, parents[parent] + name)
        if len(seen) > limit:
            raise _too_many(limit)
    return list(variables.values())


async def describe(client: Client, variables: Sequence[Variable]) -> list[TagInfo]:
    namespaces = await client.get_namespace_array()
    texts = await _attribute(client, [v.node for v in variables], ua.AttributeIds.Description)
    unit_nodes = [v.units_node for v in variables if v.units_node]
    units = dict(zip(unit_nodes, await _attribute(client, unit_nodes, ua.AttributeIds.Value), strict=True))
    tags = []
    for variable, text in zip(variables, texts, strict=True):
        description = getattr(text, "Text", None) or ""
        unit = getattr(getattr(units.get(variable.units_node), "DisplayName", None), "Text", None)
        if variable.path.endswith(description):  # many servers merely repeat the name
            description = ""
        tags.append(TagInfo(_name(variable.node, namespaces), description, unit or "", path=variable.path))
    return tags


async def historised(client: Client, nodes: Sequence[Any]) -> list[Any]:
    """Those of `nodes` that claim to have a history."""
    levels = await _attribute(client, nodes, ua.AttributeIds.AccessLevel)
    flags = await _attribute(client, nodes, ua.AttributeIds.Historizing)
    return [
        n for n, level, on in zip(nodes, levels, flags, strict=True) if on or (level or 0) & _HISTORY_READ
    ]
