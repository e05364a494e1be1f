"""Which OpenDSS commands, options and properties are run. Whatever is in no list is refused."""

import re


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These change only the circuit in memory.
RUN_COMMANDS = _words("""
    allocateloads buildy calcvoltagebases init makebuslist reconductor remove reprocessbuses
    reset setkvbase setloadandgenkv
""")
# These report, draw, save or step through time.
SKIPPED_COMMANDS = _words("""
    ? about addbusmarker alignfile allpceatbus allpdeatbus calcincmatrix calcincmatrix_o
    calclaplacian cktlosses classes cleanup clearbusmarkers closedi comhelp comparecases currents
    cvrtloadshapes di_plot dump export exportoverloads exportvviolations fileedit finishtimestep
    formedit get giscoords help interpolate losses next nodediff nodelist panel phaselosses plot
    powers pstcalc puvoltages quit refine_buslevels relcalc rotate sample save seqcurrents
    seqpowers seqvoltages setbusxy show summary top totalpowers totals updatestorage userclasses
    uuids variable varnames varvalues vdiff visualize voltages wait yearlycurves ysc zsc zsc012
    zsc10 zscrefresh _showcontrolqueue
""")
RUN_OPTIONS = _words("""
    %growth %normal algorithm allocationfactors allowduplicates basefrequency cfactors
    defaultbasefrequency defaultdaily defaultyearly earthmodel frequency genmult hour
    loadmodel loadmult longlinecorrection maxcontroliter maxiterations miniterations
    numallociterations pricecurve pricesignal sec time tolerance voltagebases year zonelock
""")
SKIPPED_OPTIONS = _words("""
    %mean %stddev addtype autobuslist bus capkvar capmarkercode capmarkersize casename
    concatenatereports cpu daisysize demandinterval diverbose dssvisualizationtool editor
    emergvmaxpu emergvminpu eventlogdefault fusemarkercode fusemarkersize genkw genpf h harmonics
    keeplist keepload ldcurve loadshapeclass log lossregs lossweight markcapacitors markercode
    markfuses markpvsystems markreclosers markregulators markrelays markstorage markswitches
    marktransformers neglectloady nodewidth normvmaxpu normvminpu number overloadreport
    pvmarkercode pvmarkersize querylog random reclosermarkercode reclosermarkersize recorder
    reduceoption registryupdate regmarkercode regmarkersize relaymarkercode relaymarkersize
    sampleenergymeters showexport showreports stepsize storemarkercode storemarkersize
    switchmarkercode steptime processtime terminal totaltime tracecontrol transmarkercode
    transmarkersize trapezoidal ueregs ueweight voltexceptionreport zmag
""")
MODES = (
    "snapshot daily yearly dutycycle direct dynamics harmonics harmonict faultstudy m1 m2 m3 mf "
    "ld1 ld2 peakday autoadd time"
)

SKIPPED_PROPERTIES = _words("debugtrace memorymapping")
LIBRARY_PROPERTIES = _words("usermodel shaftmodel dynadll")
FILE_PROPERTIES = _words("csvfile sngfile dblfile pqcsvfile")
# Of their actions only these initials, for normalize and allocate, write no file.
RUN_ACTIONS = {"loadshape": "n", "tshape": "", "priceshape": "", "monitor": "", "energymeter": "a"}
# The classes from which each property brings a rating.
RATING_SOURCES = {
    "linecode": "linecode",
    "geometry": "linegeometry",
    "wire": "wiredata",
    "wires": "wiredata",
    "cncable": "cndata",
    "cncables": "cndata",
    "tscable": "tsdata",
    "tscables": "tsdata",
}
_YES_OR_NO = (re.compile(r"[yntf]|[01]$", re.I), "write yes or no")
_BUS = (re.compile(r"[^.]+(\.\d+)*\.?$"), "write the bus and its nodes as name.1.2")
# OpenDSS would take some other value in place of one that does not fit.
FORMS = {
    "enabled": _YES_OR_NO,
    "switch": _YES_OR_NO,
    "bus": _BUS,
    "bus1": _BUS,
    "bus2": _BUS,
    "pf": (re.compile(r"(?![+-]?([2-9]|[1-9]\d+|1\.0*[1-9])[.\d]*$)"), "give -1 to 1"),
}
CONTROL_MODES = "off static event time multirate"
# OpenDSS takes any other word for "none", and then scales no length.
UNIT_PROPERTIES = _words("units runits gmrunits radunits")
UNITS = _words("none mi mile miles kft km m meter meters metre metres ft in inch inches cm mm")
