"""The kernels' random number generator. Its state is four words, which stay in registers."""

from typing import Any

from numba import int64 as i64
from numba import uint64 as u64

from resem_dsl.kernels.bits import high_product
from resem_dsl.runtime.jit import step

State = tuple[Any, Any, Any, Any]


@step
def random_word(state: State) -> tuple[State, Any]:
    """The next state and 64 random bits, by the xoshiro256++ of Blackman and Vigna."""
    a, b, c, d = state
    mixed = a + d
    word = ((mixed << u64(23)) | (mixed >> u64(41))) + a
    c ^= a
    d ^= b
    return (a ^ d, b ^ c, c ^ (b << u64(17)), (d << u64(45)) | (d >> u64(19))), word


@step
def dice_word(state: State, power: Any, biased: Any) -> tuple[State, Any]:
    """A word whose first d digits in base b are independent and uniform, where `power` is b**d.

    This is Lemire's rejection test, for several numbers at once. `biased` is 2**64 modulo `power`,
    and `high_product` reads a digit.
    """
    while True:
        state, word = random_word(state)
        if word * power >= biased:
            return state, word


@step
def below(state: State, bound: int) -> tuple[State, Any]:
    """The next state, and a uniform whole number below `bound`."""
    state, word = dice_word(state, u64(bound), (u64(0) - u64(bound)) % u64(bound))
    return state, i64(high_product(word, u64(bound)))
