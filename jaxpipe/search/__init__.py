"""The methods, each in a folder whose `run.py` has its function and its result.

`methods` lists them, `result` is what they all return, and `common` has the parts that several use.
They print nothing and open no file.
"""
