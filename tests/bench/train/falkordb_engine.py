"""FalkorDB, as a module in a Redis server of its own."""

from typing import Any

import falkordb
import falkordb_bin

from .engine import LOOPBACK, CypherEngine, free_port


class FalkorDB(CypherEngine):
    def start(self) -> str:
        port, fsync = free_port(), "always" if self.settings.fsync else "everysec"
        command = [falkordb_bin.get_redis_server(), "--bind", LOOPBACK, "--port", str(port), "--save", ""]
        command += ["--appendonly", "yes", "--appendfsync", fsync]
        command += ["--auto-aof-rewrite-percentage", "0"]
        self.serve([*command, "--loadmodule", falkordb_bin.get_falkordb_module(), "RESULTSET_SIZE", "-1"], port)
        client = falkordb.FalkorDB(host=LOOPBACK, port=port, socket_timeout=None)
        self.graph = client.select_graph("train")
        number = next(int(module["ver"]) for module in client.connection.module_list() if module["name"] == "graph")
        version = f"{number // 10_000}.{number // 100 % 100}.{number % 100}"
        return f"FalkorDB {version}: `appendfsync {fsync}`, through its Python client with hiredis"

    def run(self, query: str, parameters: dict[str, Any] | None = None) -> list[list[Any]]:
        return list(self.graph.query(query, parameters).result_set or [])

    def create_indexes(self) -> None:
        super().create_indexes()
        self.run("CREATE INDEX FOR (n:Segment) ON (n.length)")
