"""The experiments of Mang and Biros (2016), on the public data. Everything here is collective."""
