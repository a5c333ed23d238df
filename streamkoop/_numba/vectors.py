"""The few loops in which the kernels spend their time. Rows must be contiguous."""

from streamkoop._numba.decorators import kernel
from streamkoop._numba.lanes import WIDTH, load, multiply, multiply_add, spread, store, total
from streamkoop.arrays import Floats


@kernel
def fill(array: Floats, value: float) -> None:
    for index in range(array.size):
        array.flat[index] = value


@kernel
def copy(source: Floats, target: Floats) -> None:
    """Over the length of `source`."""
    whole = len(source) & -WIDTH
    for index in range(0, whole, WIDTH):
        store(target, index, load(source, index))
    for index in range(len(source) & (WIDTH - 1)):
        target[whole + index] = source[whole + index]


@kernel
def dot(left: Floats, right: Floats) -> float:
    """Σ left·right, over the length of `left`."""
    whole, sums = len(left) & -WIDTH, spread(0.0)
    for index in range(0, whole, WIDTH):
        sums = multiply_add(load(left, index), load(right, index), sums)
    result: float = total(sums)
    for index in range(len(left) & (WIDTH - 1)):
        result += left[whole + index] * right[whole + index]
    return result


@kernel
def add_scaled(factor: float, source: Floats, target: Floats) -> None:
    """target += factor·source, over the length of `source`."""
    whole, factors = len(source) & -WIDTH, spread(factor)
    for index in range(0, whole, WIDTH):
        store(target, index, multiply_add(factors, load(source, index), load(target, index)))
    for index in range(len(source) & (WIDTH - 1)):
        target[whole + index] += factor * source[whole + index]


@kernel
def scale_and_add(scale: float, factor: float, source: Floats, target: Floats) -> None:
    """target ← scale·target + factor·source, over the length of `source`."""
    whole, scales, factors = len(source) & -WIDTH, spread(scale), spread(factor)
    for index in range(0, whole, WIDTH):
        scaled = multiply(scales, load(target, index))
        store(target, index, multiply_add(factors, load(source, index), scaled))
    for index in range(whole, len(source)):
        target[index] = scale * target[index] + factor * source[index]


@kernel
def add_rows(weights: Floats, matrix: Floats, start: int, stop: int, target: Floats) -> None:
    """target += weights·matrix, on columns `start` to `stop`, which are multiples of WIDTH.

    Sums stay in registers, three at a time so that they do not wait for each other.
    """
    width = matrix.shape[1]
    column = start
    while column + 3 * WIDTH <= stop:
        first, second = load(target, column), load(target, column + WIDTH)
        third = load(target, column + 2 * WIDTH)
        for row in range(len(weights)):
            weight, place = spread(weights[row]), row * width + column
            first = multiply_add(weight, load(matrix, place), first)
            second = multiply_add(weight, load(matrix, place + WIDTH), second)
            third = multiply_add(weight, load(matrix, place + 2 * WIDTH), third)
        store(target, column, first)
        store(target, column + WIDTH, second)
        store(target, column + 2 * WIDTH, third)
        column += 3 * WIDTH
    while column < stop:
        first = load(target, column)
        for row in range(len(weights)):
            first = multiply_add(spread(weights[row]), load(matrix, row * width + column), first)
        store(target, column, first)
        column += WIDTH


@kernel
def subtract_outer(
    vector: Floats, matrix: Floats, first: int, last: int, start: int, stop: int
) -> None:
    """matrix −= vector·vectorᵀ, on columns `start` to `stop`, which are multiples of WIDTH."""
    width = matrix.shape[1]
    for row in range(first, last):
        factors, place = spread(-vector[row]), row * width
        for column in range(start, stop, WIDTH):
            entries = load(matrix, place + column)
            store(matrix, place + column, multiply_add(factors, load(vector, column), entries))


@kernel
def subtract_and_add_rows(
    vector: Floats, weights: Floats, matrix: Floats, first: int, start: int, target: Floats
) -> None:
    """`subtract_outer` on the rows from `first`, then `add_rows` of them, in one pass."""
    width, stop, column = matrix.shape[1], len(target), start
    while column + 2 * WIDTH <= stop:
        left, right = load(vector, column), load(vector, column + WIDTH)
        left_sum, right_sum = load(target, column), load(target, column + WIDTH)
        for row in range(len(weights)):
            factor, place = spread(-vector[first + row]), (first + row) * width + column
            new_left = multiply_add(factor, left, load(matrix, place))
            new_right = multiply_add(factor, right, load(matrix, place + WIDTH))
            store(matrix, place, new_left)
            store(matrix, place + WIDTH, new_right)
            left_sum = multiply_add(spread(weights[row]), new_left, left_sum)
            right_sum = multiply_add(spread(weights[row]), new_right, right_sum)
        store(target, column, left_sum)
        store(target, column + WIDTH, right_sum)
        column += 2 * WIDTH
    if column < stop:
        subtract_outer(vector, matrix, first, first + len(weights), column, stop)
        add_rows(weights, matrix[first:], column, stop, target)


@kernel
def padded(length: int) -> int:
    """Rounded up to whole registers."""
    return (length + WIDTH - 1) & -WIDTH
