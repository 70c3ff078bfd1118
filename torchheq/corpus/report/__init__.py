"""The page that shows what a front end does to a corpus. Its interface is ``findings.report``.

Reading a corpus loads this package, so it imports nothing itself.
"""
