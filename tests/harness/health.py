"""A resource's health, as Argo CD and as Flux and Helm judge it."""

import json
import subprocess
from typing import Any

import yaml

from .machine import PROJECT


def in_lua(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"[{in_lua(key)}]={in_lua(own)}" for key, own in value.items()) + "}"
    if isinstance(value, list):
        return "{" + ",".join(map(in_lua, value)) + "}"
    if isinstance(value, str):
        return '"' + "".join(f"\\{byte:03}" for byte in value.encode()) + '"'
    return "nil" if value is None else json.dumps(value)


def argo_cd(resource: dict[str, Any]) -> tuple[str, str]:
    """Runs the example's check in Lua 5.1, with no `string` or `math`, as Argo CD does."""
    checks = yaml.safe_load((PROJECT / "examples/argocd/health.yaml").read_text())["data"]
    check = checks[f"resource.customizations.health.lakelift.dev_{resource['kind']}"]
    program = f"""
        getmetatable("").__index = nil
        local check = assert(loadstring({in_lua(check)}))
        local health = setfenv(check, {{obj = {in_lua(resource)}, ipairs = ipairs}})()
        io.write(health.status, " ", health.message)"""
    status, message = run(["lua5.1", "-"], program).split(" ", 1)
    return status, message


def kstatus(resource: dict[str, Any]) -> str:
    return run(["kstatus"], json.dumps(resource)).strip()


def run(command: list[str], text: str) -> str:
    return subprocess.run(command, input=text, text=True, stdout=subprocess.PIPE, check=True).stdout
