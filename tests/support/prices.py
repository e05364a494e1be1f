"""Small price files in each operator's layout, with made-up nodes and prices."""

from datetime import timedelta

import pandas as pd

from dlmp.config.field import RecordingTable
from dlmp.config.market import PriceFileKeys
from dlmp.files.prices.read import read_prices


def read(folder, data, options=None, **keys):
    (path := folder / "spot.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    settings = RecordingTable(**options or {})
    return read_prices(PriceFileKeys(price_file=path, **keys), settings, timedelta(minutes=15))


def series(prices):
    """Each interval's start, minutes and price."""
    minutes = (prices.end_ns - prices.start_ns) / 60e9
    starts = pd.to_datetime(prices.start_ns, utc=True)
    return list(zip(starts, minutes.tolist(), prices.per_mwh.round(9).tolist(), strict=True))


def _table(header, *rows):
    return "\n".join([header.strip(), *rows]) + "\n"


NYISO = (
    '"Time Stamp","Name","PTID","LBMP ($/MWHr)","Marginal Cost Losses ($/MWHr)",'
    '"Marginal Cost Congestion ($/MWHr)"\n'
)
_OLD_ENTSOE = '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|XA"'
_AUTUMN = (
    ("01:45:00", "02:00:00 (CEST)"),
    *((f"02:{m:02}:00 (CEST)", f"02:{m + 15}:00 (CEST)") for m in (0, 15, 30)),
    ("02:45:00 (CEST)", "02:00:00 (CET)"),
    ("02:00:00 (CET)", "02:15:00 (CET)"),
)

DOWNLOADS = {
    "entsoe autumn": (
        _table(
            '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)",'
            '"Intraday Period (CET/CEST)","Intraday Price (EUR/MWh)"',
            *(
                f'"25/10/2026 {a} - 25/10/2026 {b}","BZN|XA","Sequence {s}","{s}{k}.5","",""'
                for k, (a, b) in enumerate(_AUTUMN)
                for s in (1, 2)
            ),
        ),
        {"price_node": "XA", "price_where": {"Sequence": "Sequence 2"}},
        *("2026-10-24 23:45", 15, [20.5, 21.5, 22.5, 23.5, 24.5, 25.5]),
    ),
    "entsoe spring": (
        _table(
            _OLD_ENTSOE,
            '"29.03.2026 01:00 - 29.03.2026 02:00","41.20","EUR"',
            '"29.03.2026 02:00 - 29.03.2026 03:00","",""',
            '"29.03.2026 03:00 - 29.03.2026 04:00","-3.75","EUR"',
            '"29.03.2026 04:00 - 29.03.2026 05:00","n/e","EUR"',
            '"29.03.2026 05:00 - 29.03.2026 06:00","50.10","EUR"',
            '"29.03.2026 06:00 - 29.03.2026 07:00","-",""',
        ),
        {"price_node": "XA"},
        *("2026-03-29 00:00", 60, [41.2, -3.75, None, 50.1]),
    ),
    "entsoe file library": (
        _table(
            "DateTime\tResolutionCode\tAreaCode\tAreaTypeCode\tAreaName\tMapCode\tPrice\tCurrency",
            *(
                f"2026-06-01 0{h}:00:00.000\tPT60M\t10Y{area}\tBZN"
                f"\t{area} BZN\t{area}\t{p}{h}.25\tEUR"
                for h in (0, 1)
                for area, p in (("XA", 3), ("XB", 4))
            ),
        ),
        {"price_node": "XB"},
        *("2026-06-01 00:00", 60, [40.25, 41.25]),
    ),
    "nord pool": (
        _table(
            "Delivery Start (CET);Delivery End (CET);XA1 Price (EUR);XA2 Price (EUR)",
            "25.10.2026 01:00:00;25.10.2026 02:00:00;10.5;31.25",
            "25.10.2026 02:00:00;25.10.2026 02:00:00;n/a;32.25",
            "25.10.2026 02:00:00;25.10.2026 03:00:00;12.5;33.25",
            "25.10.2026 03:00:00;25.10.2026 04:00:00;13.5;34.25",
        ),
        {"price_node": "XA2"},
        *("2026-10-24 23:00", 60, [31.25, 32.25, 33.25, 34.25]),
    ),
    "aemo": (
        _table(
            "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE",
            "OUT1,2026/01/20 23:55:00,1810.25,64.50,TRADE",
            "OUT1,2026/01/21 00:00:00,1805.75,-999,TRADE",
            "OUT1,2026/01/21 00:05:00,1799.50,9999,TRADE",
        ),
        {},
        *("2026-01-20 13:50", 5, [64.5, -999, 9999]),
    ),
    "aemo dispatch": (
        _table(
            "C,NEMP.WORLD,DVD_DISPATCHPRICE,AEMO,PUBLIC,2026/02/08,09:00:00",
            "I,DISPATCH,PRICE,5,SETTLEMENTDATE,RUNNO,REGIONID,INTERVENTION,RRP,ROP",
            *(
                f'D,DISPATCH,PRICE,5,"2026/01/21 00:{m}:00",1,OUT1,{run},{m + run}.5,7'
                for m in (10, 15)
                for run in (0, 1)
            ),
            'C,"END OF REPORT",7',
        ),
        {},
        *("2026-01-20 14:05", 5, [10.5, 15.5]),
    ),
    "caiso": (
        _table(
            "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,NODE_ID,NODE,MARKET_RUN_ID,"
            "LMP_TYPE,XML_DATA_ITEM,MW,GROUP",
            *(
                f"2026-02-03T{h}:00:00-00:00,2026-02-03T{h + 1}:00:00-00:00,2026-02-03,{h - 7},"
                f"{node},{node},DAM,{kind},{item},{p + k + h}.25000,{k}"
                for node, p in (("MILL_1_N001", 10), ("PIER_2_N002", 30))
                for k, (kind, item) in enumerate((("MCE", "LMP_ENE_PRC"), ("LMP", "LMP_PRC")))
                for h in (11, 10)
            ),
        ),
        {"price_node": "PIER_2_N002"},
        *("2026-02-03 10:00", 60, [41.25, 42.25]),
    ),
    "pjm": (
        _table(
            "datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,type,zone,"
            "system_energy_price_da,total_lmp_da,congestion_price_da,row_is_current,version_nbr",
            "11/1/2026 5:00:00 AM,11/1/2026 1:00:00 AM,71,FORGE,ZONE,,20.5,21.5,1,True,1",
            "11/1/2026 5:00:00 AM,11/1/2026 1:00:00 AM,72,WHARF,ZONE,,20.5,29.5,9,False,1",
            "11/1/2026 5:00:00 AM,11/1/2026 1:00:00 AM,72,WHARF,ZONE,,20.5,22.5,2,True,2",
            "11/1/2026 6:00:00 AM,11/1/2026 1:00:00 AM,72,WHARF,ZONE,,30.5,33.5,3,True,1",
        ),
        {"price_node": 72},
        *("2026-11-01 05:00", 60, [22.5, 33.5]),
    ),
    "nyiso day-ahead": (
        _table(
            NYISO,
            *(
                f'"11/01/2026 0{h}:00","{zone}",{p}00,{p}{k}.50,0.25,0.00'
                for k, h in enumerate((0, 1, 1, 2))
                for zone, p in (("HILL", 2), ("VALE", 3))
            ),
        ),
        {"price_node": "VALE"},
        *("2026-11-01 04:00", 60, [30.5, 31.5, 32.5, 33.5]),
    ),
    "nyiso real-time": (
        _table(NYISO, *(f'"02/03/2026 00:{m:02}:00","HILL",200,{m}.50,0.25,0.00' for m in (5, 10))),
        {},
        *("2026-02-03 05:00", 5, [5.5, 10.5]),
    ),
    "ercot day-ahead": (
        _table(
            "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag",
            "10/31/2026,24:00,HB_MESA, 20.25,N",
            "11/01/2026,01:00,HB_MESA, 21.25,N",
            "11/01/2026,02:00,HB_MESA, 23.25,Y",
            "11/01/2026,02:00,HB_MESA, 22.25,N",
            "11/01/2026,03:00,HB_MESA, 24.25,N",
        ),
        {},
        *("2026-11-01 04:00", 60, [20.25, 21.25, 22.25, 23.25, 24.25]),
    ),
    "ercot real-time": (
        _table(
            "Delivery Date,Delivery Hour,Delivery Interval,Repeated Hour Flag,"
            "Settlement Point Name,Settlement Point Type,Settlement Point Price",
            *(
                f"02/03/2026,{h},{q},N,LZ_MESA,{kind},{p}{q}.5"
                for h, q in ((1, 4), (2, 1))
                for kind, p in (("LZ", 1), ("LZEW", 2))
            ),
        ),
        {"price_where": {"SettlementPointType": "LZ"}},
        *("2026-02-03 06:45", 15, [14.5, 11.5]),
    ),
    "gridstatus": (
        _table(
            ",Time,Interval Start,Interval End,Market,Location,Location Type,LMP,Energy,Loss",
            *(
                f"{h},2026-02-03 0{h}:00:00-05:00,2026-02-03 0{h}:00:00-05:00,"
                f"2026-02-03 0{h + 1}:00:00-05:00,DAY_AHEAD_HOURLY,HILL,Zone,2{h}.5,19.5,1.5"
                for h in (0, 2)
            ),
        ),
        {},
        *("2026-02-03 05:00", 60, [20.5, None, 22.5]),
    ),
}
"""Each file, its keys, its first start in UTC, its minutes and its prices. None is a hole."""
