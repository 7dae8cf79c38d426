"""Drives the binary that RETEGRAPH_BINARY names on a pseudo-terminal. `shell.rs` runs this file."""

import fcntl
import os
import pty
import select
import signal
import stat
import struct
import subprocess
import tempfile
import termios
import time
import unittest
from pathlib import Path

BINARY = os.environ["RETEGRAPH_BINARY"]
GIVE_UP_SECONDS = 60
PROMPT = "retegraph> "
TRANSACTION_PROMPT = "retegraph# "
CTRL_C, CTRL_D, UP, LEFT = "\x03", "\x04", "\x1b[A", "\x1b[D"
ENDLESS = "UNWIND range(1, 1000000000000) AS n"


class Terminal:
    """A process whose controlling terminal has 60 columns and 12 lines."""

    def __init__(self, arguments: list[str], environment: dict[str, str]) -> None:
        self.unread = b""
        self.exit_code: int | None = None
        self.pid, self.descriptor = pty.fork()
        if self.pid == 0:
            fcntl.ioctl(0, termios.TIOCSWINSZ, struct.pack("HHHH", 12, 60, 0, 0))
            os.execve(BINARY, [BINARY, *arguments], {"TERM": "xterm", **environment})

    def expect(self, text: str) -> str:
        """Returns the output up to and including the text."""
        deadline = time.monotonic() + GIVE_UP_SECONDS
        while text.encode() not in self.unread:
            if not select.select([self.descriptor], [], [], max(0, deadline - time.monotonic()))[0]:
                raise AssertionError(f"no {text!r} in {self.unread!r}")
            try:
                self.unread += os.read(self.descriptor, 65536)
            except OSError as error:
                raise AssertionError(f"it ended with no {text!r} in {self.unread!r}") from error
        before, found, self.unread = self.unread.partition(text.encode())
        return (before + found).decode()

    def press(self, keys: str) -> None:
        os.write(self.descriptor, keys.encode())

    def submit(self, keys: str) -> None:
        self.press(keys + "\r")
        # The editor turns bracketed paste off as it hands the line over.
        self.expect("\x1b[?2004l")

    def enter(self, keys: str, prompt: str = PROMPT) -> str:
        self.submit(keys)
        return self.expect(prompt)

    def type_password(self, password: str) -> None:
        self.expect("Password: ")
        while termios.tcgetattr(self.descriptor)[3] & termios.ECHO:
            time.sleep(0.01)
        self.press(password + "\r")

    def wait(self) -> int:
        if self.exit_code is None:
            self.exit_code = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        return self.exit_code

    def close(self) -> None:
        if self.exit_code is None:
            os.kill(self.pid, signal.SIGKILL)
        self.wait()
        os.close(self.descriptor)


class Interactive(unittest.TestCase):
    def setUp(self) -> None:
        scratch = tempfile.TemporaryDirectory()
        self.addCleanup(scratch.cleanup)
        self.home = Path(scratch.name)
        self.environment = {"HOME": str(self.home), "RETEGRAPH_AUTH": "owner/secret"}
        self.serve("127.0.0.1:0")

    def serve(self, address: str) -> None:
        command = [BINARY, "serve", "--listen", address, "--data", str(self.home / "data"), "--log-level", "off"]
        self.server = subprocess.Popen(command, env=self.environment, stdout=subprocess.PIPE, text=True)
        self.addCleanup(self.server.communicate)
        self.addCleanup(self.server.kill)
        assert self.server.stdout
        self.environment["RETEGRAPH_URI"] = self.server.stdout.readline().split()[-1]

    def start(self, *arguments: str) -> Terminal:
        terminal = Terminal(list(arguments), self.environment)
        self.addCleanup(terminal.close)
        return terminal

    def shell(self) -> Terminal:
        terminal = self.start("shell")
        terminal.expect(PROMPT)
        return terminal

    def run_beside(self, script: str) -> str:
        return subprocess.check_output([BINARY, "shell", "--format=csv", script], env=self.environment, text=True)

    def test_editing_and_history(self) -> None:
        shell = self.shell()
        self.assertIn("|  42 |", shell.enter(f"RETURN 6\r* 7 AS x;{LEFT}yz"))
        shell.press("half a statement" + CTRL_C)
        shell.expect("\x1b[?2004l")
        shell.expect(PROMPT)
        self.assertIn("SyntaxError", shell.enter(" RETURN 'not kept' +;"))
        shell.press(CTRL_D)
        self.assertEqual(shell.wait(), 0)
        self.assertEqual(stat.S_IMODE((self.home / ".retegraph_history").stat().st_mode), 0o600)
        self.assertIn("|  42 |", self.shell().enter(UP))

    def test_statements_that_are_typed_ahead_all_run(self) -> None:
        shell = self.shell()
        shell.press("CREATE (:N);\rCREATE (:N);\rMATCH (n:N)\rRETURN count(n) + 40 AS n;\r")
        shell.expect("| 42 |")

    def test_completion(self) -> None:
        self.run_beside("CREATE (:`Big city` {population: 9})-[:ROAD]->(); CREATE VIEW totals AS RETURN 5 AS n")
        shell = self.shell()
        shell.enter(":par\t factor => 11")
        self.assertIn("| 99 |", shell.enter("MAT\t (c:Bi\t)-[:RO\t]->() retu\t toInte\t(c.pop\t * $fa\t) AS nn;"))
        self.assertIn("| 5 |", shell.enter("FROM tot\t RETURN n;"))
        self.assertIn("| 5 |", shell.enter("CALL view.t\t();"))

    def test_ctrl_c_cancels_the_statement_and_its_transaction(self) -> None:
        shell = self.shell()
        shell.enter(":begin", TRANSACTION_PROMPT)
        shell.enter("CREATE ();", TRANSACTION_PROMPT)
        shell.submit(f"{ENDLESS} RETURN count(n);")
        running = "SHOW TRANSACTIONS YIELD currentQuery WHERE currentQuery STARTS WITH 'UNWIND'"
        while "UNWIND" not in self.run_beside(running):
            time.sleep(0.01)
        shell.press(CTRL_C)
        self.assertRegex(shell.expect(PROMPT), r"Cancelled\s+The transaction was rolled back")
        self.assertNotIn("UNWIND", self.run_beside(running))
        self.assertIn("| 0 |", shell.enter("MATCH (n) RETURN count(n) AS n;"))

    def test_tables_fit_and_text_stays_text(self) -> None:
        shell = self.shell()
        query = f"RETURN '\\u001B]0;title\\u0007{'x' * 100}' AS text;"
        table = [line for line in shell.enter(query).splitlines() if line.startswith(("|", "+"))]
        self.assertEqual({len(line) for line in table}, {60})
        self.assertEqual("".join(table[3:]).count("x"), 100)
        shell.enter(":format csv")
        self.assertIn("\\u001B]0;title\\u0007", shell.enter(query))

    def test_views_and_the_schema_can_be_read(self) -> None:
        self.run_beside("CREATE (:A)-[:T]->(); CREATE INDEX by_x FOR (n:A) ON (n.x);")
        self.run_beside("CREATE VIEW all_of_them AS MATCH (n:A) RETURN n.x AS x")
        shell = self.shell()
        listing = shell.enter("SHOW VIEWS;")
        self.assertRegex(listing, r'\| name +\| "all_of_them" +\|')
        self.assertRegex(listing, r'\| query +\| "MATCH \(n:A\) RETURN n.x AS x" +\|')
        self.assertRegex(shell.enter(":views"), r'(?s)"all_of_them".*"ready"')
        self.assertRegex(shell.enter(":schema"), r'(?s)"A".*"T".*"by_x"')
        self.assertIn("note: ", shell.enter("MATCH (a:A), (b) RETURN count(*);"))

    def test_watch_redraws_in_the_views_order(self) -> None:
        self.run_beside("CREATE VIEW top AS MATCH (p) RETURN p.n AS n ORDER BY n DESC; CREATE ({n: 1})")
        shell = self.shell()
        shell.submit(":watch top")
        self.assertIn("  | 1 |", shell.expect("(1 row)"))
        self.run_beside("CREATE ({n: 2})")
        self.assertRegex(shell.expect("(2 rows)"), r"(?s)\* \| 2 \|.*  \| 1 \|")
        self.run_beside("UNWIND range(3, 9) AS n CREATE ({n: n})")
        self.assertNotIn("| 4 |", shell.expect("(the first 5 of 9 rows)"))
        shell.press(CTRL_C)
        shell.expect(PROMPT)
        self.assertIn("| 7 |", shell.enter("RETURN 7 AS n;"))

    def test_login_is_asked_for(self) -> None:
        del self.environment["RETEGRAPH_AUTH"]
        shell = self.start("shell")
        shell.expect("User: ")
        shell.press("owner\r")
        shell.type_password("secret")
        self.assertNotIn("secret", shell.expect(PROMPT))
        refused = self.start("shell", "--user", "owner")
        refused.type_password("wrong")
        refused.expect("Unauthorized")
        self.assertEqual(refused.wait(), 1)

    def test_a_lost_connection_is_made_again(self) -> None:
        shell = self.shell()
        shell.enter(":begin", TRANSACTION_PROMPT)
        self.server.kill()
        self.server.wait()
        self.serve(self.environment["RETEGRAPH_URI"].removeprefix("bolt://"))
        self.assertRegex(shell.enter("CREATE ();"), r"(?s)is lost.*rolled back")
        self.assertIn("| 0 |", shell.enter("MATCH (n) RETURN count(n) AS n;"))

    def test_import_shows_its_progress(self) -> None:
        (self.home / "nodes.csv").write_text("id:ID\n1\n")
        importer = self.start("import", "--data", str(self.home / "graph"), "--nodes", str(self.home / "nodes.csv"))
        self.assertIn("Reading", importer.expect("Imported"))
        self.assertEqual(importer.wait(), 0)


if __name__ == "__main__":
    unittest.main()
