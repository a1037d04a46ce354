"""IEC 60870-5-104. Only `master` and `outstation` import c104, which is optional and GPL."""
