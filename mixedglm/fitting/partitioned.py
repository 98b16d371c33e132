def is_partitioned(d):
    return False


def partitioned_likelihood():
    pass


def map_rows():
    pass
