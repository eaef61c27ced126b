"""The modes of redis-cli that survey the keys."""

import subprocess

from fixtures import HOST, PORT, ServerTest


class RedisCli(ServerTest):
    def survey(self, mode: str) -> str:
        self.client.mset({f"user:{number}": "small" for number in range(500)})
        self.client.set("page", "x" * 100_000)
        command = ["redis-cli", "-h", HOST, "-p", str(PORT), mode]
        return subprocess.check_output(command, text=True, stderr=subprocess.STDOUT, timeout=60)

    def test_bigkeys(self) -> None:
        printed = self.survey("--bigkeys")
        self.assertRegex(printed, r"Biggest string found \W+page\W+ has 100000 bytes")
        self.assertIn("501 strings with 102500 bytes", printed)

    def test_memkeys(self) -> None:
        printed = self.survey("--memkeys")
        self.assertRegex(printed, r"Biggest string found \W+page\W+ has 1\d{5} bytes")
        self.assertIn("501 strings with", printed)
