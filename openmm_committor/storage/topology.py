"""Topologies as the JSON text of MDTraj's HDF5 format."""

import json
from typing import Any

import mdtraj


def topology_to_json(topology: mdtraj.Topology) -> str:
    def residue(r: Any) -> dict[str, Any]:
        atoms = [{"index": a.index, "name": a.name, "element": a.element.symbol} for a in r.atoms]
        naming = {"name": r.name, "resSeq": int(r.resSeq), "segmentID": r.segment_id}
        return {"index": r.index, **naming, "atoms": atoms}

    chains = [
        {"index": c.index, "chain_id": c.chain_id, "residues": [residue(r) for r in c.residues]}
        for c in topology.chains
    ]
    return json.dumps({"chains": chains, "bonds": [[a.index, b.index] for a, b in topology.bonds]})


def topology_from_json(text: str) -> mdtraj.Topology:
    data, topology = json.loads(text), mdtraj.Topology()
    for c in data["chains"]:
        chain = topology.add_chain(c["chain_id"])
        for r in c["residues"]:
            residue = topology.add_residue(r["name"], chain, r["resSeq"], r["segmentID"])
            for atom in r["atoms"]:
                element = mdtraj.element.get_by_symbol(atom["element"])
                topology.add_atom(atom["name"], element, residue)
    for i, j in data["bonds"]:
        topology.add_bond(topology.atom(i), topology.atom(j))
    return topology
