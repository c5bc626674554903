"""The checks of tools/hosts-check, which makes the hosts that they run on."""
