"""Price files in the publishers' formats."""


def entsoe_xml(*periods):
    return entsoe_document(entsoe_series(*periods))


def entsoe_document(*series):
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n<Publication_MarketDocument '
        f'xmlns="urn:iec62325.351:example">{"".join(series)}</Publication_MarketDocument>'
    )


def entsoe_series(*periods, sequence=None, area=None):
    def period(start, end, resolution, points):
        written = "".join(
            f"<Point><position>{n}</position><price.amount>{p}</price.amount></Point>"
            for n, p in points.items()
        )
        interval = f"<timeInterval><start>{start}</start><end>{end}</end></timeInterval>"
        return f"<Period>{interval}<resolution>{resolution}</resolution>{written}</Period>"

    tags = {"classificationSequence_AttributeInstanceComponent.position": sequence, "in_Domain.mRID": area}
    return (
        "<TimeSeries><currency_Unit.name>EUR</currency_Unit.name>"
        "<price_Measure_Unit.name>MWH</price_Measure_Unit.name>"
        + "".join(f"<{tag}>{text}</{tag}>" for tag, text in tags.items() if text)
        + f"<curveType>A03</curveType>{''.join(period(*each) for each in periods)}</TimeSeries>"
    )


def omie(day, prices):
    rows = [
        f"{day[0]};{day[1]:02};{day[2]:02};{n};{price + 0.5};{price};" for n, price in enumerate(prices, 1)
    ]
    return "\r\n".join(["MARGINALPDBC;", *rows, "*", ""])
