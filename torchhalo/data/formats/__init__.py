"""From files and objects to astropy tables. `torchhalo.data.table.read_table` is the way in."""
