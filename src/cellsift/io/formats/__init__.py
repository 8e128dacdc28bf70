"""One module for each tester's file format.

To add a device, add one module here that defines `READER`. It is found by itself, and needs no registration.

- For a CSV or Excel export, copy `basytec.py`. It declares the words that identify the file, and the tester's header
  for each column. `cellsift.io.tables.table_format.TableFormat` explains each field.
- For a binary file, copy `neware_binary.py`: a class with `name`, `sniff` and `read`.

`docs/adding-a-tester.md` has a worked example, and says where the test goes.
"""
