import jax

from jaxdsge.backend.compiler import housekeeping


def test_compiled_code_is_dropped_only_for_new_kernels_and_never_while_tracing(monkeypatch):
    cleared = []
    monkeypatch.setattr(housekeeping, "most_kept", 3)
    monkeypatch.setattr(housekeeping, "_seen", set())
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    for kernel in "abc" * 5:
        housekeeping.make_room_for(kernel)
    jax.jit(lambda: housekeeping.make_room_for("d"))()
    assert not cleared
    for kernel in "efgh":
        housekeeping.make_room_for(kernel)
    assert len(cleared) == 2
