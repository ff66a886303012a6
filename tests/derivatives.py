"""First and second derivatives from one program, which is then compiled only once."""

import jax


def value_gradient_and_hessian(function):
    def twice(x):
        return (jax.value_and_grad(function)(x),) * 2

    def all_three(x):
        (_, hessian), (value, gradient) = jax.jacfwd(twice, has_aux=True)(x)
        return value, gradient, hessian

    return all_three
