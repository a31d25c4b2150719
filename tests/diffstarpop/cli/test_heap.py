import resource

from diffstarpop._cli._heap import on_roomy_stack


def page_faults_of_deep_calls():
    def descend(depth):
        return depth and descend(depth - 1)

    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(2000):
        descend(400)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before


def test_calls_on_the_roomy_stack_map_no_new_memory():
    assert on_roomy_stack(page_faults_of_deep_calls) < 500
