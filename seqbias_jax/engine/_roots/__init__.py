"""Finding a root: Newton, its rescues, and the checks that refuse a false one."""
