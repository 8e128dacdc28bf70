"""Neware's CSV and Excel exports, in English and Chinese, plain and layered."""

from cellsift.io.tables.table_format import TableFormat

READER = TableFormat(
    "Neware",
    signatures=("datapoint steptype", "recordindex relativetime", "recordid stepid", "数据序号", "记录序号"),
    columns={
        # Beside the total time, plain "Time" is the time within the step.
        "time_s": "Total Time|Cumulative Time|总时间|累计时间",
        "step_time_s": "Time|Relative Time|时间|相对时间",
        "step": "Step Index|Step ID|Step|工步号|步次",
        "clock": "Date|Absolute Time|Realtime|绝对时间",
        "state": "Step Type|Status|Step Name|工步类型|状态",
        "temperature_c": "T1",
    },
    sheets=r"^(record|detail_|记录)",
    layered=True,
)
