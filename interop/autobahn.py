"""Serves Autobahn cases to one client and judges the report. Python 2.7; see autobahn.sh.

Usage: autobahn.py DIR 'CASES' CLIENT...

The suite's own `wstest` listens on every interface and always exits 0, so it is not used.
"""
from __future__ import print_function

import collections
import json
import os
import shutil
import site
import sys

PASSING = ("OK", "INFORMATIONAL")


def serve(patterns, report, client):
    """Returns the cases that were offered, and whether the client exited with 0."""
    from autobahntestsuite.fuzzing import FuzzingServerFactory
    from twisted.internet import protocol, reactor

    # The server prints a line for every case.
    stdout, sys.stdout = sys.stdout, open(os.path.join(report, "server.log"), "w")
    server = FuzzingServerFactory({"url": "ws://127.0.0.1:1", "outdir": report, "cases": patterns})
    for pattern in patterns:
        if not set(server.CaseSet.resolveCasePatternList([pattern])) & set(server.CaseSet.CasesById):
            sys.exit("no Autobahn case matches " + pattern)
    url = "ws://127.0.0.1:%d" % reactor.listenTCP(0, server, interface="127.0.0.1").getHost().port
    # The server checks the Host header against its URL, whose port is only known now.
    server.setSessionParameters(url=url, protocols=[], server=server.server)

    codes = []

    class Client(protocol.ProcessProtocol):
        def processEnded(self, status):
            codes.append(status.value.exitCode)
            reactor.stop()

    inherited = {0: 0, 1: 1, 2: 2}
    reactor.callWhenRunning(
        reactor.spawnProcess, Client(), client[0], client + [url], os.environ, childFDs=inherited)
    reactor.run()
    sys.stdout = stdout
    return server.specCases, codes == [0]


def judge(cases, report):
    """Prints the tally and each case that did not pass. Returns whether all did."""
    results = {}
    index = os.path.join(report, "index.json")
    if os.path.exists(index):
        for of_agent in json.load(open(index)).values():
            results.update(of_agent)
    tally = collections.Counter()
    for case in cases:
        result = results.get(case, {"behavior": "MISSING", "behaviorClose": "OK"})
        verdict = result["behavior"]
        if verdict in PASSING and result["behaviorClose"] not in PASSING:
            verdict = "CLOSE " + result["behaviorClose"]
        if verdict not in PASSING:
            print(case, verdict)
        tally[verdict] += 1
    counts = ", ".join("%d %s" % (count, verdict) for verdict, count in tally.most_common())
    print("%d cases: %s. Report: %s/index.html" % (len(cases), counts, report))
    return all(verdict in PASSING for verdict in tally)


def main(folder, patterns, *client):
    packages = os.path.abspath(os.path.join(folder, "packages"))
    # In place of this script's folder, where `import autobahn` would find the script itself.
    sys.path[0] = packages
    site.addsitedir(packages)
    report = os.path.join(folder, "report")
    shutil.rmtree(report, ignore_errors=True)
    os.makedirs(report)
    cases, client_succeeded = serve(patterns.split(), report, list(client))
    if not client_succeeded:
        print("the client failed")
    return 0 if judge(cases, report) and client_succeeded else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
