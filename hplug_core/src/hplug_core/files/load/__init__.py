"""From tables in any layout to meters on a grid of steps, without holding them all in memory.

Text and Parquet load files are streamed. The first 400 MiB of readings stay in memory. Beyond that,
a single wide Parquet file is read again by columns, and anything else is copied to a temporary
file, at 4 to 12 bytes a reading. Point `TMPDIR` at a disk if `/tmp` is in memory. Workbooks, NEM12,
XML and all files other than the load are held whole. With very many meters, wide Parquet is the
quickest layout, and a long file is quickest when it is sorted by meter.

- Meters: 5,000,000.
- Steps: 2,000,000. The limit is 100,000 if fewer than one step in twenty has a row, which usually
  means a mistyped year.
- Years: 1700 to 2199.
- Magnitude of a value: 1e100.
- Characters in a line: 33,554,432.
- What a compressed file unpacks to: 256 MiB, or 100 times its own size if that is more. Unpack a
  file that is refused.
"""
