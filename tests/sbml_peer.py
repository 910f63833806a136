"""Small SBML models made with libSBML alone, and libRoadRunner's solutions to compare with."""

import libsbml
import numpy as np
import roadrunner

roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)


def solution(sbml, names, times, parameters=None):
    """Amounts by id, at tolerances far below those that the tests ask for."""
    runner = roadrunner.RoadRunner(sbml)
    runner.integrator.relative_tolerance = 1e-12
    runner.integrator.absolute_tolerance = 1e-16
    runner.integrator.maximum_num_steps = 1_000_000
    for name, value in (parameters or {}).items():
        runner[name] = value
    rows = runner.simulate(times=[float(x) for x in times], selections=list(names))
    return dict(zip(names, np.array(rows).T, strict=True))


def assert_agree(found, expected, share=1e-5):
    """To a share of each variable's largest value."""
    assert expected
    for name, values in expected.items():
        assert np.isfinite(values).all(), name
        gap = abs(np.asarray(found[name]).ravel() - values).max()
        assert gap <= share * abs(values).max(), (
            f"{name}: off by {gap:.3g} of {abs(values).max():.3g}"
        )


def faults(sbml):
    """What libSBML's validator holds against a file, units aside."""
    document = libsbml.readSBMLFromString(sbml)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_MODELING_PRACTICE, False)
    document.checkConsistency()
    return [document.getError(i).getMessage() for i in range(document.getNumErrors())]


def written(
    *, sizes=None, species=None, parameters=None, functions=None, reactions=None, initial=None,
    rules=None, rates=None, events=(), edit=None, level=(3, 2),
):  # fmt: skip
    """An SBML text. Formulas are in libSBML's own syntax.

    A species is an amount or a dict of attributes. A reaction is "2 A + B -> C; law", with "<->"
    if reversible and "; k = 1" for each local parameter. `edit` may change the model further.
    """
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    sizes = sizes or {"home": 1}

    def math(text):
        node = libsbml.parseL3FormulaWithModel(str(text), model)
        assert node is not None, libsbml.getLastParseL3Error()
        return node

    def fill(element, **attributes):
        for key, value in attributes.items():
            if value is not None:
                getattr(element, "set" + key[0].upper() + key[1:])(value)
        return element

    for key, size in sizes.items():
        fill(model.createCompartment(), id=key, size=size, constant=False).setSpatialDimensions(3)
    for key, given in (species or {"X": 10}).items():
        usual = {"compartment": next(iter(sizes)), "hasOnlySubstanceUnits": False}
        usual |= {"boundaryCondition": False, "constant": False}
        own = given if isinstance(given, dict) else {"initialAmount": given}
        fill(model.createSpecies(), id=key, **usual | own)
    for key, value in (parameters or {}).items():
        fill(model.createParameter(), id=key, value=value, constant=False)
    for key, text in (functions or {}).items():
        fill(model.createFunctionDefinition(), id=key, math=math(text))
    for key, text in (reactions or {}).items():
        arrow, law, *local = text.split(";")
        reaction = fill(model.createReaction(), id=key, reversible="<->" in arrow)
        makers = reaction.createReactant, reaction.createProduct
        for side, create in zip(arrow.replace("<->", "->").split("->"), makers, strict=True):
            for *count, name in filter(None, map(str.split, side.split("+"))):
                fill(create(), species=name, stoichiometry=float(*count or [1]), constant=True)
        kinetics = fill(reaction.createKineticLaw(), math=math(law))
        for name, value in (x.split("=") for x in local):
            fill(kinetics.createLocalParameter(), id=name.strip(), value=float(value))
        for name in species or ():
            reaction.createModifier().setSpecies(name)
    for key, text in (initial or {}).items():
        fill(model.createInitialAssignment(), symbol=key, math=math(text))
    for key, text in (rules or {}).items():
        fill(model.createAssignmentRule(), variable=key, math=math(text))
    for key, text in (rates or {}).items():
        fill(model.createRateRule(), variable=key, math=math(text))
    for number, given in enumerate(events):
        event = fill(model.createEvent(), id=f"e{number}")
        event.setUseValuesFromTriggerTime(given.get("early", True))
        fill(
            event.createTrigger(), math=math(given["when"]),
            initialValue=given.get("before", True), persistent=given.get("persistent", True),
        )  # fmt: skip
        for key, create in (("delay", event.createDelay), ("priority", event.createPriority)):
            if key in given:
                create().setMath(math(given[key]))
        for key, text in given["set"].items():
            fill(event.createEventAssignment(), variable=key, math=math(text))
    if edit:
        edit(model)
    return libsbml.writeSBMLToString(document)
