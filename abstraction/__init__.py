"""Private to imdpbridge: samples or dynamics -> Lipschitz constant -> grid -> interval MDP."""

from abstraction.runtime.moved import keep_old_modules

keep_old_modules(
    {
        "abstraction.density": ["abstraction.estimation.density"],
        "abstraction.errors": ["abstraction.runtime.errors"],
        "abstraction.gaussian": ["abstraction.sources.gaussian"],
        "abstraction.kernels": ["abstraction.estimation.kernels"],
        "abstraction.log": ["abstraction.sources.logs.log"],
        "abstraction.system": ["abstraction.sources.system"],
    }
)
